"""Boundary conditions, each of which says what it prescribes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from math import inf, isfinite
from numbers import Real
from typing import ClassVar, Self, override

import numpy as np

from mixedflows.data.values import Data, Derived, Range, check, detach, is_literal, is_zero
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError


class Prescribed(Enum):
    """What a condition prescribes in one direction."""

    VELOCITY = auto()
    """The velocity: a Dirichlet condition."""

    STRESS = auto()
    """The traction, or in a porous medium the pressure: a Neumann condition."""

    ROBIN = auto()
    """A linear relation between the two."""


VELOCITY, STRESS, ROBIN = Prescribed


@dataclass(frozen=True)
class Condition:
    """A boundary condition. Its value is a datum of any form, and zero by default.

    Schemes, estimators and bounds never ask for its class, but for what it prescribes.
    """

    value: Data = 0
    rank: ClassVar[int] = 0
    """1 if the value is a vector. 0 if it is a scalar, which then is the normal datum."""

    _normal: ClassVar[Prescribed] = VELOCITY
    _tangential: ClassVar[Prescribed] = VELOCITY
    _holds_momentum_flux: ClassVar[bool] = False
    """Whether a given stress includes -density u (x) u."""

    _other_rank: ClassVar[str] = ""
    """What to tell a user who gives a number for a vector, or a vector for a number."""

    def __post_init__(self) -> None:
        detach(self)
        check(f"the value of {type(self).__name__}", self.value)
        plain = is_literal(self.value) and not is_zero(self.value)
        if self._other_rank and plain and np.ndim(self.value) == 1 - self.rank:
            kind = "a vector" if self.rank else "a number"
            raise InputError(
                f"{type(self).__name__} takes {kind}, not {self.value!r}; {self._other_rank}"
            )

    def _manufactured(self, value: Derived) -> Self:
        """Return the same kind of condition, with a value that an exact solution gives."""
        return type(self)(value)


class Velocity(Condition):
    """The velocity is given (Dirichlet): u = value. Without a value, a no-slip wall."""

    rank = 1
    _other_rank = (
        "Flux(-speed) lets fluid in at a speed normal to the boundary, and FlowRate(rate) at a "
        "volume in unit time"
    )


class Outlet(Condition):
    """An open boundary: (viscosity grad u - p I) n = value. Without a value, "do nothing"."""

    rank = 1
    _other_rank = "its value is a traction, and Pressure(p) gives an open boundary a pressure"
    _normal = STRESS
    _tangential = STRESS


class PseudoTraction(Condition):
    """The pseudostress is given (Neumann): sigma n = value.

    With convection sigma holds -u (x) u too, so this is no outflow condition; `Outlet` is.
    """

    rank = 1
    _normal = STRESS
    _tangential = STRESS
    _holds_momentum_flux = True


@dataclass(frozen=True)
class Slip(Condition):
    """A wall along which the fluid slides: u.n = 0. By default, a symmetry plane.

    Attributes:
        length: Navier's slip length, a number. The tangential velocity is this times the shear
            rate at the wall. If it is infinite there is no shear stress, and if zero no slip.
    """

    value: Data = field(default=0, init=False, repr=False)
    length: float = inf

    rank = 1

    def __post_init__(self) -> None:
        if not (isinstance(self.length, Real) and 0 <= self.length <= inf):
            raise InputError(f"the length of Slip must be a number >= 0, not {self.length!r}")

    @property
    def _tangential(self) -> Prescribed:  # type: ignore[override]
        return {0: VELOCITY, inf: STRESS}.get(self.length, ROBIN)

    @override
    def _manufactured(self, value: Derived) -> Self:
        return self


class Flux(Condition):
    """The outward normal velocity is given: u.n = value. Without a value, a sealed wall.

    It is a speed; `FlowRate` gives a volume in unit time. In viscous flow, the tangential velocity
    is zero.
    """

    _other_rank = "its value is the outward speed, and in viscous flow Velocity takes a vector"


class Pressure(Condition):
    """The pressure is given: p = value.

    In viscous flow, the normal stress is -value and the tangential velocity is zero.
    """

    _normal = STRESS


@dataclass(frozen=True)
class Port(Condition):
    """A `Pressure` that is uniform and unknown, with one equation for it and the outflow."""

    value: Data = field(default=0, init=False, repr=False)

    _normal = STRESS

    @property
    def _equation(self) -> tuple[float, float, float]:
        """The a, b and c of a Q - b p = c, where Q is the outflow."""
        raise NotImplementedError

    def _require_number(self, name: str, least: float = -inf) -> None:
        value = getattr(self, name)
        if not (isinstance(value, Real) and isfinite(value) and least <= float(value)):
            wanted = "a finite number" + ("" if least else ", not negative")
            raise InputError(
                f"the {name} of {type(self).__name__} must be {wanted}, but is {value!r}"
            )

    @override
    def _manufactured(self, value: Derived) -> Self:
        return self


@dataclass(frozen=True)
class FlowRate(Port):
    """A given volume enters in unit time, at one pressure that is found. The profile is free.

    In viscous flow the tangential velocity is zero, so a straight duct gets its developed flow.

    Attributes:
        rate: The volume, and on a plane domain that in unit depth. A negative one leaves.
    """

    rate: float

    def __post_init__(self) -> None:
        self._require_number("rate")

    @property
    @override
    def _equation(self) -> tuple[float, float, float]:
        return 1, 0, -self.rate


@dataclass(frozen=True)
class Resistance(Port):
    """One pressure on the whole part: pressure + resistance * the volume that leaves in unit time.

    It stands for what lies beyond, such as a long tube or a vascular bed. In viscous flow the
    tangential velocity is zero.

    Attributes:
        resistance: The drop of pressure for each unit of flow rate.
        pressure: The pressure at the far end.
    """

    resistance: float
    pressure: float = 0

    def __post_init__(self) -> None:
        self._require_number("resistance", least=0)
        self._require_number("pressure")

    @property
    @override
    def _equation(self) -> tuple[float, float, float]:
        return self.resistance, 1, -self.pressure


@dataclass(frozen=True)
class Leaky(Condition):
    """A thin resistant layer, such as a river's bed: u.n = conductance (p - pressure).

    As the `leakage` of `Darcy`, the same is what leaves each unit of volume.

    Attributes:
        conductance: The layer's permeability, over the viscosity and its thickness.
        pressure: The pressure beyond the layer.
    """

    value: Data = field(init=False, repr=False)
    conductance: Data
    pressure: Data = 0

    _normal = ROBIN

    def __post_init__(self) -> None:
        detach(self)
        object.__setattr__(self, "value", self.pressure)
        check("the pressure of Leaky", self.pressure)
        try:  # It may be infinite on a boundary, and zero in a leakage. The model knows which.
            check("the conductance of Leaky", self.conductance, Range.NONNEGATIVE)
        except InputError:
            check("the conductance of Leaky", self.conductance, Range.POSITIVE_OR_INFINITE)

    @override
    def _manufactured(self, value: Derived) -> Self:
        return replace(self, pressure=value)


type Boundary = Mapping[Key | tuple[Key, ...], Condition]
"""The condition on each part, tuple of parts, or "*" for all that is left."""


def slips(condition: Condition) -> bool:
    """Tell whether the fluid may move along the boundary, but not across it."""
    return condition._normal is VELOCITY and condition._tangential is not VELOCITY


def crosses_normally(condition: Condition) -> bool:
    """Tell whether the fluid may cross the boundary, but not move along it."""
    return condition._normal is not VELOCITY and condition._tangential is VELOCITY


def splits_directions(condition: Condition) -> bool:
    """Tell whether the velocity is given across the boundary or along it, but not both."""
    return (condition._normal is VELOCITY) != (condition._tangential is VELOCITY)
