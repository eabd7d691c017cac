"""Darcy flow, with a drag that may grow exponentially with the pressure."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Self, override

import numpy as np

from mixedflows.conditions import FlowRate, Flux, Leaky, Pressure, Resistance
from mixedflows.data.grid import Grid, sealed
from mixedflows.data.values import Data, Range, check, is_zero
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError
from mixedflows.models.base import Exact
from mixedflows.models.porous import PorousModel
from mixedflows.models.well import Well

type Barriers = Mapping[Key | tuple[Key, ...], Data]
"""The conductance of each inner part, or tuple of them."""


@dataclass(frozen=True)
class Darcy(PorousModel):
    """Slow flow through a porous medium.

        (viscosity / permeability) exp(barus p) u + grad p = force,    div u = source

    `method="multiplier"` imposes the flux by a multiplier, and `method="picard"` lags the term that
    makes the matrix unsymmetric.

    Attributes:
        permeability: A scalar, a symmetric positive definite tensor, or its principal values.
        viscosity: The dynamic viscosity, at zero pressure.
        barus: The growth rate of the viscosity with the pressure, a number. Zero is Darcy's law.
        source: The volume injected in unit volume and time.
        wells: Each `Well` adds its rate to the source.
        leakage: With `Leaky(c, p0)`, c (p - p0) leaves each unit of volume, as through an aquitard
            in plan view. Here c may be zero.
        barriers: Maps inner parts to their conductance c. Across each, u.n is c times the drop of
            pressure. Zero seals it.
    """

    permeability: Data
    viscosity: Data = 1
    barus: float = 0
    source: Data = 0
    wells: Sequence[Well] = field(default=(), kw_only=True)
    leakage: Leaky | None = field(default=None, kw_only=True)
    barriers: Barriers = field(default_factory=dict, kw_only=True)

    conditions = (Flux, Pressure, Leaky, FlowRate, Resistance)
    loads = ("force", "source")

    def __post_init__(self) -> None:
        if isinstance(self.permeability, Grid):
            object.__setattr__(self, "permeability", sealed(self.permeability))
        super().__post_init__()
        check("source", self.source)
        if not (isinstance(self.barus, Real) and 0 <= self.barus < np.inf):
            raise InputError(f"barus must be a finite number, not negative, but is {self.barus!r}")
        wells = tuple(self.wells) if isinstance(self.wells, Iterable) else None
        if wells is None or not all(isinstance(well, Well) for well in wells):
            raise InputError(f"wells must be a list of Well(...), not {self.wells!r}")
        object.__setattr__(self, "wells", wells)
        self._check_thin_layers()

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"barriers": {}, **state})  # Earlier releases pickled none.

    def _check_thin_layers(self) -> None:
        for condition in self.boundary.values():
            if isinstance(condition, Leaky):
                check("the conductance of Leaky", condition.conductance, Range.POSITIVE_OR_INFINITE)
        if isinstance(self.leakage, Leaky):
            check("the conductance of the leakage", self.leakage.conductance, Range.NONNEGATIVE)
        elif self.leakage is not None:
            raise InputError(f"leakage must be Leaky(conductance, pressure), not {self.leakage!r}")
        if not isinstance(self.barriers, Mapping):
            raise InputError(
                f"barriers must be a dict from inner parts to conductances, not {self.barriers!r}"
            )
        for part, conductance in self.barriers.items():
            if not is_zero(conductance):
                name = f"the conductance of the barrier {part!r}, unless it is zero everywhere,"
                check(name, conductance, Range.POSITIVE_OR_INFINITE)

    @override
    def manufactured(self, exact: Exact) -> Self:
        """Return the model that has `exact` as its solution. Its source replaces any wells."""
        return replace(super().manufactured(exact), wells=())
