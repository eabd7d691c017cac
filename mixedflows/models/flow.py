"""Viscous flow as engineers state it, from open water to clay."""

from dataclasses import dataclass
from math import inf
from numbers import Real

from mixedflows.conditions import FlowRate, Flux, Outlet, Pressure, Resistance, Slip, Velocity
from mixedflows.data.values import Data, Range, check
from mixedflows.exceptions import InputError
from mixedflows.models.rheology import ShearLaw
from mixedflows.models.viscosity import Carreau
from mixedflows.models.viscous import ViscousModel


@dataclass(frozen=True, kw_only=True)
class Flow(ViscousModel):
    """Steady incompressible flow through open space and porous media.

        density (grad u) u - div S + R(u) + grad p = force,    div u = 0
        S = viscosity (grad u + grad u^T)
        R(u) = viscosity permeability^-1 u + density forchheimer |u| u

    The pressure p is the true one, and the force is per volume.

    Attributes:
        viscosity: The dynamic viscosity: a datum, `CarreauYasuda`, `PowerLaw`, `HerschelBulkley` or
            `Rheology`. In the drag, a law is taken at the pores' shear rate,
            sqrt(u . permeability^-1 u).
        density: A number. Zero gives creeping flow.
        permeability: A scalar, or a symmetric positive definite tensor; infinite in free fluid.
        forchheimer: The non-Darcy coefficient, in 1 / length.
    """

    viscosity: Data
    density: float
    permeability: Data = inf
    forchheimer: Data = 0

    conditions = (Velocity, Pressure, Outlet, Slip, Flux, FlowRate, Resistance)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.viscosity, Carreau):
            raise InputError(
                "Carreau is a law of |grad u|, for NonlinearBrinkman; Flow takes CarreauYasuda, "
                "a law of the shear rate"
            )
        if not isinstance(self.viscosity, ShearLaw):
            check("viscosity", self.viscosity, Range.POSITIVE)
        if not (isinstance(self.density, Real) and 0 <= self.density < inf):
            raise InputError(f"density must be a finite number, not negative, not {self.density!r}")
        check("permeability", self.permeability, Range.POSITIVE_OR_INFINITE)
        check("forchheimer", self.forchheimer, Range.NONNEGATIVE)
