"""The forms that data can take, and the checks on them that need no mesh."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain.geometry import describe
from mixedflows.exceptions import InputError
from mixedflows.fem.forms import Expr

type Data = Any
"""A number, a tuple, a dict by region, a function of x, a `Grid` or a DOLFINx `Function`."""


class Range(Enum):
    """The values that a datum may take. A symmetric tensor is judged by its eigenvalues."""

    FINITE = "finite"
    NONNEGATIVE = "finite and not negative"
    POSITIVE = "positive and finite"
    POSITIVE_OR_INFINITE = "positive"

    def violations(self, values: NDArray) -> NDArray[np.bool_]:
        """Flag the bad values, which run along the first axis."""
        finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        if self is Range.FINITE:
            return ~finite
        if values.ndim == 3 and values.shape[1] == values.shape[2]:
            tensors = np.where(finite[:, None, None], values, 0)
            skew = np.abs(tensors - tensors.transpose(0, 2, 1)).max(axis=(1, 2))
            symmetric = skew <= 1e-10 * np.abs(tensors).max(axis=(1, 2))
            values = np.where(symmetric, np.linalg.eigvalsh(tensors)[:, 0], np.nan)
        values = values.min(axis=tuple(range(1, values.ndim)))
        good = values >= 0 if self is Range.NONNEGATIVE else values > 0
        return ~(good & (finite | (self is Range.POSITIVE_OR_INFINITE)))

    def refusal(self, name: str, value: NDArray, where: str = "") -> InputError:
        """Make the error for a bad value."""
        demand = self.value
        if value.ndim == 2 and self is not Range.FINITE:
            demand = "symmetric and positive definite"
        return InputError(f"{name} must be {demand}, but is {value.tolist()}{where}")


class Grid:
    """Values on the cells of a raster. A mesh cell takes the value under its midpoint.

    Args:
        values: Indexed `[i, j]` or `[i, j, k]` along x, y, z. Further axes hold the components of
            a vector or tensor. Masked cells have no value, and the mesh must keep off them.
        lower: The lower corner of the raster.
        upper: Its upper corner.
    """

    def __init__(self, values: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        self.values, self.lower, self.upper = (
            _numbers(f"a Grid's {name}", array)
            for name, array in {"values": values, "lower": lower, "upper": upper}.items()
        )
        if self.lower.shape not in {(2,), (3,)} or self.lower.shape != self.upper.shape:
            raise InputError("a Grid's lower and upper must both have 2 or both 3 coordinates")
        if not (self.lower < self.upper).all():
            raise InputError("a Grid's lower must be below its upper in every coordinate")
        if self.values.ndim < len(self.lower) or not self.values.size:
            raise InputError(
                f"a Grid in {len(self.lower)}D cannot have values of shape {self.values.shape}"
            )
        mask = _masked_array(values).mask.reshape(*self.values.shape[: len(self.lower)], -1)
        self._masked = mask.any(axis=-1)

    def _position(self, points: NDArray) -> NDArray[np.float64]:
        """Express points, one a row, in units of raster cells from the lower corner."""
        counts = self.values.shape[: len(self.lower)]
        return (points - self.lower) / (self.upper - self.lower) * counts

    def _lookup(self, name: str, points: NDArray) -> NDArray[np.float64]:
        if points.shape[1] != len(self.lower):
            raise InputError(f"{name} is a {len(self.lower)}D Grid on a {points.shape[1]}D domain")
        outside = ((points < self.lower) | (points >= self.upper)).any(axis=1)
        if outside.any():
            raise InputError(f"the Grid of {name} does not reach {describe(points[outside][0])}")
        cells = tuple(self._position(points).astype(int).T)
        if (masked := self._masked[cells]).any():
            raise InputError(f"the Grid of {name} is masked at {describe(points[masked][0])}")
        return self.values[cells]


@dataclass(frozen=True)
class Derived:
    """A load or boundary value that a scheme derives from a known solution.

    Attributes:
        exact: The solution.
        key: The name of the load, or the class of the condition.
    """

    exact: Any
    key: str | type


def check(name: str, value: Data, allowed: Range = Range.FINITE) -> None:
    """Refuse what is no datum, and any number in it that is out of range."""
    if isinstance(value, Expr) and not isinstance(value, fem.Function | fem.Constant):
        raise InputError(f"{name} is a UFL expression of one mesh; pass a function of x instead")
    if isinstance(value, Mapping):
        for region, entry in value.items():
            check(f"{name} in region {region!r}", entry, allowed)
    elif isinstance(value, Grid):
        raster = value.values.shape[: len(value.lower)]
        values = value.values.reshape(-1, *value.values.shape[len(raster) :])
        if (bad := np.flatnonzero(allowed.violations(values) & ~value._masked.ravel())).size:
            cell = [int(i) for i in np.unravel_index(bad[0], raster)]
            raise allowed.refusal(name, values[bad[0]], f" in cell {cell} of its Grid")
    elif is_literal(value):
        numbers = _numbers(name, value)
        if allowed.violations(numbers[None])[0]:
            raise allowed.refusal(name, numbers)
    elif isinstance(value, tuple | list):
        for entry in value:
            check(name, entry)


def detach(owner: object) -> None:
    """Give an object, frozen or not, its own copies of the containers and arrays that it holds."""
    for name in {*vars(owner), *getattr(owner, "__slots__", ())}:
        if hasattr(owner, name):
            object.__setattr__(owner, name, _snapshot(getattr(owner, name)))


def _snapshot(value: Any) -> Any:
    if isinstance(value, Mapping):
        result = copy.copy(value) if isinstance(value, dict) else {}
        for key, entry in value.items():
            result[key] = _snapshot(entry)
        return result
    if type(value) in (tuple, list, set):
        return type(value)(map(_snapshot, value))
    if isinstance(value, Grid):
        detach(value := copy.copy(value))
    return value.copy() if isinstance(value, np.ndarray) else value


def unmasked(value: Any) -> NDArray[np.float64]:
    """Make an array of numbers, with NaN for those that are masked."""
    return np.asarray(np.ma.filled(_masked_array(value).astype(float), np.nan))


def _masked_array(value: Any) -> np.ma.MaskedArray:
    """Make an array with a mask in every entry. NumPy alone loses the masks in nested lists."""
    if isinstance(value, tuple | list) and not all(isinstance(v, int | float) for v in value):
        value = np.ma.stack([_masked_array(entry) for entry in value])
    array = np.asanyarray(value)
    return np.ma.array(array, mask=np.ma.getmaskarray(array))


def is_literal(value: Data) -> bool:
    """Tell whether a datum is the same everywhere, and given as plain numbers."""
    if isinstance(value, tuple | list):
        return all(map(is_literal, value))
    return not (callable(value) or isinstance(value, Mapping | Grid | Derived))


def is_zero(value: Data) -> bool:
    """Tell whether a datum is plainly zero."""
    if isinstance(value, Mapping):
        return all(map(is_zero, value.values()))
    return is_literal(value) and not np.any(value)


def _numbers(name: str, value: Any) -> NDArray[np.float64]:
    try:
        if _masked_array(value).dtype.kind in "biuf":
            return np.array(unmasked(value))
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    raise InputError(
        f"{name} must be a number, a tuple, a dict by region, a function of x, a Grid or a "
        f"DOLFINx Function, not {value!r}"
    )
