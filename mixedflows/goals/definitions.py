"""Goals, or quantities of interest, as users state them and combine them."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from mixedflows.data.values import Data, check, detach
from mixedflows.discrete import wall_shear
from mixedflows.discrete.quantities import Where
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError
from mixedflows.goals.terms import (
    Component,
    FluxThrough,
    ForceOn,
    MeanOf,
    MeanWallShear,
    Term,
    ValueAt,
    WallShearAt,
)


@dataclass(frozen=True)
class Goal:
    """A number that a solution determines. `mixedflows.goals` makes them.

    Goals and numbers can be added, subtracted and divided. A factor must be a number.
    """

    # A goal is the sum of these three.
    terms: tuple[tuple[float, Term], ...]
    constant: float = 0.0
    ratios: tuple[tuple["Goal", "Goal"], ...] = ()

    __array_ufunc__ = None  # So that a NumPy number leaves the operation to this class.

    def __add__(self, other: "Goal | float") -> "Goal":
        if isinstance(other, Real):
            other = Goal((), _finite("a constant in", other))
        if not isinstance(other, Goal):
            return NotImplemented
        constant = self.constant + other.constant
        return Goal(self.terms + other.terms, constant, self.ratios + other.ratios)

    def __mul__(self, factor: float) -> "Goal":
        if not isinstance(factor, Real):
            return NotImplemented
        factor = _finite("the factor of", factor)
        terms = tuple((factor * weight, term) for weight, term in self.terms)
        ratios = tuple((factor * above, below) for above, below in self.ratios)
        return Goal(terms, factor * self.constant, ratios)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Goal":
        return -1 * self

    def __sub__(self, other: "Goal | float") -> "Goal":
        return self + -1 * other if isinstance(other, Goal | Real) else NotImplemented

    def __rsub__(self, other: float) -> "Goal":
        return -self + other if isinstance(other, Real) else NotImplemented

    def __truediv__(self, divisor: "Goal | float") -> "Goal":
        if isinstance(divisor, Goal):
            return Goal((), ratios=((self, divisor),))
        return self * (1 / divisor) if isinstance(divisor, Real) else NotImplemented

    def __rtruediv__(self, number: float) -> "Goal":
        return (Goal(()) + number) / self if isinstance(number, Real) else NotImplemented

    @property
    def _is_linear(self) -> bool:
        return not (self.constant or self.ratios)

    def _linear_parts(self) -> Iterator["Goal"]:
        """Yield the sum of the terms, if any, and then the parts of each ratio's two goals."""
        if self.terms:
            yield Goal(self.terms)
        for above, below in self.ratios:
            yield from above._linear_parts()
            yield from below._linear_parts()

    def _value(self, scheme: Scheme) -> float:
        """Evaluate the goal at a solved scheme. Collective."""
        value = self.constant
        for weight, term in self.terms:
            value += weight * term.value(scheme)
        for above, below in self.ratios:
            value += divided(above._value(scheme), below._value(scheme))
        return value


def divided(numerator: float, denominator: float) -> float:
    """Evaluate a ratio of goals."""
    if denominator == 0:
        raise InputError("the denominator of the goal is zero")
    return numerator / denominator


def _finite(what: str, number: Real) -> float:
    if not np.isfinite(float(number)):
        raise InputError(f"{what} a goal must be finite, not {number}")
    return float(number)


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
    if _is_wall_shear(field, component):
        return _single(MeanWallShear(where))
    return _single(MeanOf(field, where, component))


def at(field: str, point: ArrayLike, *, component: Component = None) -> Goal:
    """Ask for the value of a field at one point. Other arguments as for `mean`."""
    x = np.asarray(point)
    if x.shape not in {(2,), (3,)} or x.dtype.kind not in "iuf" or not np.isfinite(x).all():
        raise InputError(f"point must be two or three finite coordinates, not {point!r}")
    kind = WallShearAt if _is_wall_shear(field, component) else ValueAt
    return _single(kind(field, tuple(x.astype(float).tolist()), component))


def _is_wall_shear(field: str, component: Component) -> bool:
    if field == wall_shear.NAME and component is not None:
        raise InputError(f"{field} is a size, and has no component {component!r}")
    return field == wall_shear.NAME


def _single(term: Term) -> Goal:
    detach(term)
    return Goal(((1.0, term),))
