"""Goals as users state them: linear combinations of fluxes, forces, means and point values."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from mixedflows.data.values import Data, check, detach
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError

type Where = Key | tuple[Key, ...]
type Component = int | tuple[int, ...] | None


@dataclass(frozen=True)
class FluxThrough:
    """The flux through a part."""

    part: Where
    out_of: Key | None


@dataclass(frozen=True)
class ForceOn:
    """The force on a part, times a vector."""

    part: Where
    along: Data


@dataclass(frozen=True)
class MeanOf:
    """The mean of a field's component over a part, a region or the whole domain."""

    field: str
    where: Where | None
    component: Component


@dataclass(frozen=True)
class ValueAt:
    """A field's component at a point."""

    field: str
    point: tuple[float, ...]
    component: Component


type Term = FluxThrough | ForceOn | MeanOf | ValueAt


@dataclass(frozen=True)
class Goal:
    """A number that depends linearly on what a solution reports. `mixedflows.goals` makes them."""

    terms: tuple[tuple[float, Term], ...]

    __array_ufunc__ = None  # So that a NumPy number leaves the product to this class.

    def __add__(self, other: "Goal") -> "Goal":
        if isinstance(other, Real) and other == 0:  # As `sum` begins.
            return self
        return Goal(self.terms + other.terms) if isinstance(other, Goal) else NotImplemented

    def __mul__(self, factor: float) -> "Goal":
        if not isinstance(factor, Real):
            return NotImplemented
        if not np.isfinite(factor):
            raise InputError(f"the factor of a goal must be finite, not {factor}")
        return Goal(tuple((float(factor) * weight, term) for weight, term in self.terms))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Goal":
        return -1 * self

    def __sub__(self, other: "Goal") -> "Goal":
        return self + -other if isinstance(other, Goal) else NotImplemented

    def __truediv__(self, divisor: float) -> "Goal":
        return self * (1 / divisor) if isinstance(divisor, Real) else NotImplemented


def flux(part: Where, *, out_of: Key | None = None) -> Goal:
    """Ask for the volume that flows through a part in unit time, as `Solution.flux` counts it."""
    return _single(FluxThrough(part, out_of))


def force(part: Where, along: Data) -> Goal:
    """Ask for a component of the force that the fluid exerts on a part of the boundary.

    Args:
        part: A part, or a tuple of parts.
        along: The vector that the force is multiplied by, such as (1, 0) for the drag. A function
            of x gives a torque: `lambda x: (-x[1], x[0])`.
    """
    check("along", along)
    if isinstance(along, Real):
        raise InputError(f"along must be a vector, such as (1, 0), not {along!r}")
    return _single(ForceOn(part, along))


def mean(field: str, where: Where | None = None, *, component: Component = None) -> Goal:
    """Ask for the mean of a field.

    Args:
        field: The field's name.
        where: A part or a region, or a tuple of either. Default: the whole domain.
        component: The index into a vector, or the pair of indices into a tensor.
    """
    return _single(MeanOf(field, where, component))


def at(field: str, point: ArrayLike, *, component: Component = None) -> Goal:
    """Ask for the value of a field at one point. Other arguments as for `mean`."""
    x = np.asarray(point)
    if x.shape not in {(2,), (3,)} or x.dtype.kind not in "iuf" or not np.isfinite(x).all():
        raise InputError(f"point must be two or three finite coordinates, not {point!r}")
    return _single(ValueAt(field, tuple(x.astype(float).tolist()), component))


def _single(term: Term) -> Goal:
    detach(term)
    return Goal(((1.0, term),))
