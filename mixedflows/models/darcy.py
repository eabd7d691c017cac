"""Darcy flow, with a drag that may grow exponentially with the pressure."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from mixedflows.data.values import Data, check
from mixedflows.exceptions import InputError
from mixedflows.models.porous import PorousModel


@dataclass(frozen=True)
class Darcy(PorousModel):
    """Slow flow through a porous medium.

        (viscosity / permeability) exp(barus p) u + grad p = force,    div u = source

    `method="multiplier"` imposes the flux by a multiplier, and `method="picard"` lags the term that
    makes the matrix unsymmetric.

    Attributes:
        permeability: A scalar, or a symmetric positive definite tensor.
        viscosity: The dynamic viscosity, at zero pressure.
        barus: The growth rate of the viscosity with the pressure, a number. Zero is Darcy's law.
        source: The volume injected in unit volume and time.
    """

    permeability: Data
    viscosity: Data = 1
    barus: float = 0
    source: Data = 0

    loads = ("force", "source")

    def __post_init__(self) -> None:
        super().__post_init__()
        check("source", self.source)
        if not (isinstance(self.barus, Real) and 0 <= self.barus < np.inf):
            raise InputError(f"barus must be a finite number, not negative, but is {self.barus!r}")
