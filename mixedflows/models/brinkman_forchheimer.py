"""Convective Brinkman-Forchheimer flow, Navier-Stokes flow included."""

from dataclasses import dataclass
from math import inf
from numbers import Real

from mixedflows.data.values import Data, Range, check
from mixedflows.exceptions import InputError
from mixedflows.models.viscous import ViscousModel


@dataclass(frozen=True)
class BrinkmanForchheimer(ViscousModel):
    """Fast flow through a porous medium; by default, with no medium, Navier-Stokes flow.

        -div(viscosity grad u) + (grad u) u + R(u) + grad p = force,    div u = 0
        R(u) = (viscosity / permeability) u + forchheimer |u|^(power - 2) u

    The density is one: the viscosity is the kinematic one, and p the pressure over the density.

    Attributes:
        viscosity: The usual viscosity.
        permeability: A scalar; infinite in free fluid.
        forchheimer: The coefficient of the inertial drag.
        power: Its exponent, from 3 to 4.
        convection: Whether the term (grad u) u is kept.
    """

    viscosity: Data
    permeability: Data = inf
    forchheimer: Data = 0
    power: float = 3
    convection: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check("viscosity", self.viscosity, Range.POSITIVE)
        check("permeability", self.permeability, Range.POSITIVE_OR_INFINITE)
        check("forchheimer", self.forchheimer, Range.NONNEGATIVE)
        if not (isinstance(self.power, Real) and 3 <= self.power <= 4):
            raise InputError(f"power must be a number from 3 to 4, not {self.power!r}")
        if self.convection not in (True, False):
            raise InputError(f"convection must be True or False, not {self.convection!r}")
