"""The forms that data can take, and the checks on them that need no mesh."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.data.arrays import PACKINGS, numbers, unpack
from mixedflows.data.grid import Grid, counts, no_data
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
        if values.ndim == 2 and values.shape[1] in PACKINGS and values.shape[1] > 3:
            values = unpack(values)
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
        elif value.shape == (6,) and self is not Range.FINITE:
            demand = "positive definite, as the components xx yy zz xy yz xz"
        if name.startswith("permeability") and not value.any():
            where += (
                ". A solid is left out of the mesh: by domain.without(region), or by NaN in a "
                "Grid and grid.domain()"
            )
        return InputError(f"{name} must be {demand}, but is {value.tolist()}{where}")


class Role(Enum):
    """What a datum is in the equations. It decides how an error in the datum acts on the flow."""

    VISCOSITY = auto()
    PERMEABILITY = auto()
    FORCE = auto()
    SOURCE = auto()
    EXACT = auto()
    """Part of a known solution, and so of no equation."""

    OTHER = auto()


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
        raster = counts(value)
        values = value.values.reshape(-1, *value.values.shape[len(raster) :])
        if (bad := np.flatnonzero(allowed.violations(values) & ~no_data(value).ravel())).size:
            cell = [int(i) for i in np.unravel_index(bad[0], raster)]
            raise allowed.refusal(name, values[bad[0]], f" in cell {cell} of its Grid")
    elif is_literal(value):
        array = numbers(name, value)
        if allowed.violations(array[None])[0]:
            raise allowed.refusal(name, array)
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
