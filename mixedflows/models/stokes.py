"""Creeping flow."""

from dataclasses import dataclass

from mixedflows.data.values import Data, Range, check
from mixedflows.models.viscous import ViscousModel


@dataclass(frozen=True)
class Stokes(ViscousModel):
    """Creeping flow: -div(viscosity grad u) + grad p = force, div u = 0.

    `method="three-field"` keeps the pressure as an unknown.

    Attributes:
        viscosity: The usual dynamic viscosity.
    """

    viscosity: Data

    def __post_init__(self) -> None:
        super().__post_init__()
        check("viscosity", self.viscosity, Range.POSITIVE)
