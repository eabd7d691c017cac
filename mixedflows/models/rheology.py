"""Viscosities that depend on the shear rate, sqrt(2 D : D) with D the symmetric gradient."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, override

import numpy as np

from mixedflows.exceptions import InputError
from mixedflows.models.viscosity import first_fault

CUTOFF_MARGIN = 100
"""A law's cutoff is felt unless the typical shear rate is this many times larger."""


class ShearLaw(ABC):
    """The viscosity of a generalised Newtonian fluid."""

    @abstractmethod
    def viscosity(self, shear_rate: Any) -> Any:
        """Return the viscosity at a shear rate."""

    def _warnings(self, typical_rate: Callable[[], float]) -> Iterator[str]:
        """Say why the law misleads in a flow, given a way to find that flow's typical rate."""
        yield from ()

    def _require(self, *positive: str, may_vanish: tuple[str, ...] = ()) -> None:
        for name in *positive, *may_vanish:
            value = getattr(self, name)
            demand = "positive" if name in positive else "not negative"
            finite = isinstance(value, Real) and np.isfinite(float(value))
            if not (finite and (value > 0 or (value == 0 and name in may_vanish))):
                raise InputError(
                    f"{type(self).__name__}'s {name} must be a number, finite and {demand}, "
                    f"not {value!r}"
                )


@dataclass(frozen=True)
class CarreauYasuda(ShearLaw):
    """The viscosity m + (zero_shear - m) (1 + (relaxation_time rate)^a)^((index - 1) / a).

    Attributes:
        zero_shear: The viscosity at rest.
        infinite_shear: Its limit m in fast shear.
        relaxation_time: The reciprocal of the shear rate at which it begins to change.
        index: The power-law index, below one for shear thinning.
        a: The sharpness of the transition. Carreau's law has 2.
    """

    zero_shear: float
    infinite_shear: float
    relaxation_time: float
    index: float
    a: float = 2

    def __post_init__(self) -> None:
        self._require("zero_shear", "a", may_vanish=("infinite_shear", "relaxation_time", "index"))
        if self.infinite_shear > self.zero_shear:
            raise InputError(
                f"CarreauYasuda's zero_shear, {self.zero_shear}, comes first, and must not be "
                f"below its infinite_shear, {self.infinite_shear}"
            )

    @override
    def viscosity(self, shear_rate: Any) -> Any:
        growth = 1 + (shear_rate * self.relaxation_time) ** float(self.a)
        excess = self.zero_shear - self.infinite_shear
        return self.infinite_shear + excess * growth ** ((self.index - 1) / self.a)


@dataclass(frozen=True)
class PowerLaw(ShearLaw):
    """The viscosity consistency (rate^2 + cutoff^2)^((index - 1) / 2).

    Attributes:
        consistency: The viscosity at a shear rate of one.
        index: Below one for shear thinning.
        cutoff: The shear rate below which the viscosity levels off, so that it is finite at rest.
            `solve` warns if the flow is slow enough to feel it.
    """

    consistency: float
    index: float
    _: KW_ONLY
    cutoff: float = 1e-6

    def __post_init__(self) -> None:
        self._require("consistency", "index", "cutoff")

    @override
    def viscosity(self, shear_rate: Any) -> Any:
        return self.consistency * (shear_rate**2 + self.cutoff**2) ** ((self.index - 1) / 2)

    @override
    def _warnings(self, typical_rate: Callable[[], float]) -> Iterator[str]:
        if 0 < (rate := typical_rate()) < CUTOFF_MARGIN * self.cutoff:
            yield (
                f"shear rates are near {rate:.2g}, and the power law levels off below "
                f"{self.cutoff:.2g}; give PowerLaw a smaller cutoff"
            )


@dataclass(frozen=True)
class HerschelBulkley(ShearLaw):
    """A fluid with a yield stress: the viscosity yield_stress / r + consistency r^(index - 1).

    With r = sqrt(rate^2 + cutoff^2) it is finite at rest (after Bercovier and Engelman, 1980), so a
    plug creeps at shear rates near the cutoff.

    Attributes:
        yield_stress: The shear stress below which the fluid moves as a solid.
        consistency: At an index of one, the plastic viscosity of Bingham's law.
        index: Below one for shear thinning.
        cutoff: A shear rate. `solve` warns if the flow is slow enough to feel it.
    """

    yield_stress: float
    consistency: float
    index: float = 1
    _: KW_ONLY
    cutoff: float = 1e-3

    def __post_init__(self) -> None:
        self._require("consistency", "index", "cutoff", may_vanish=("yield_stress",))

    @override
    def viscosity(self, shear_rate: Any) -> Any:
        square = shear_rate**2 + self.cutoff**2
        flowing = self.consistency * square ** ((self.index - 1) / 2)
        return self.yield_stress / square**0.5 + flowing

    @override
    def _warnings(self, typical_rate: Callable[[], float]) -> Iterator[str]:
        if 0 < (rate := typical_rate()) < CUTOFF_MARGIN * self.cutoff:
            yield (
                f"shear rates are near {rate:.2g}, and HerschelBulkley lets a plug creep at its "
                f"cutoff, {self.cutoff:.2g}. Either the fluid does not yield, and is truly at "
                "rest, or it needs a smaller cutoff"
            )


@dataclass(frozen=True)
class Rheology(ShearLaw):
    """Any viscosity that is positive, and finite at rest. There, 0 / 0 is taken by its limit.

    Attributes:
        function: Maps the shear rate to the viscosity, by arithmetic and NumPy's or UFL's
            elementary functions.
    """

    function: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Rheology takes a function of the shear rate, not {self.function!r}")
        try:
            fault = first_fault(self.function)
        except InputError as error:
            raise InputError(
                f"Rheology takes a function that maps a shear rate to a number; "
                f"{self.function!r} fails with {error.__cause__!r}"
            ) from error.__cause__
        if fault:
            rate, viscosity = fault
            hint = "; PowerLaw stays so at rest, and HerschelBulkley with a yield stress"
            raise InputError(
                f"the viscosity must be positive and finite, but is {viscosity:.3g} at the "
                f"shear rate {rate:.3g}" + ("" if rate else hint)
            )

    @override
    def viscosity(self, shear_rate: Any) -> Any:
        return self.function(shear_rate)
