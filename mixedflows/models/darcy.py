"""Darcy flow, with a drag that may grow exponentially with the pressure."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Self, override

import numpy as np

from mixedflows.conditions import Flux, Leaky, Pressure
from mixedflows.data.values import Data, check
from mixedflows.exceptions import InputError
from mixedflows.models.base import Exact
from mixedflows.models.porous import PorousModel
from mixedflows.models.well import Well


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
    """

    permeability: Data
    viscosity: Data = 1
    barus: float = 0
    source: Data = 0
    wells: Sequence[Well] = field(default=(), kw_only=True)

    conditions = (Flux, Pressure, Leaky)
    loads = ("force", "source")

    def __post_init__(self) -> None:
        super().__post_init__()
        check("source", self.source)
        if not (isinstance(self.barus, Real) and 0 <= self.barus < np.inf):
            raise InputError(f"barus must be a finite number, not negative, but is {self.barus!r}")
        wells = tuple(self.wells) if isinstance(self.wells, Iterable) else None
        if wells is None or not all(isinstance(well, Well) for well in wells):
            raise InputError(f"wells must be a list of Well(...), not {self.wells!r}")
        object.__setattr__(self, "wells", wells)

    @override
    def manufactured(self, exact: Exact) -> Self:
        """Return the model that has `exact` as its solution. Its source replaces any wells."""
        return replace(super().manufactured(exact), wells=())
