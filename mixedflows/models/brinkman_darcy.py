"""Brinkman flow in some regions beside Darcy flow in the others."""

from dataclasses import dataclass

from mixedflows.data.values import Data, check
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError
from mixedflows.models.porous import PorousModel


@dataclass(frozen=True)
class BrinkmanDarcy(PorousModel):
    """Brinkman flow in some regions, and Darcy flow in the others.

        (viscosity / permeability) u + curl(viscosity w) + grad p = force,    w = curl u

    holds in the Brinkman regions, the same without w elsewhere, and div u = 0 everywhere. The
    pressure and u.n are continuous across the interface. `method="multiplier"` joins the two
    sides by a multiplier.

    Attributes:
        viscosity: The dynamic viscosity.
        permeability: A scalar, or a symmetric positive definite tensor.
        brinkman: The Brinkman region, or a tuple of them.
        vorticity: Gives the tangential part of w on the whole boundary of those regions. A vector
            in 3D, a scalar in 2D.
    """

    viscosity: Data
    permeability: Data
    brinkman: Key | tuple[Key, ...] = ()
    vorticity: Data = 0

    loads = ("force", "vorticity")

    def __post_init__(self) -> None:
        super().__post_init__()
        check("vorticity", self.vorticity)
        if isinstance(self.brinkman, list):
            object.__setattr__(self, "brinkman", tuple(self.brinkman))
        if self.brinkman == ():
            raise InputError("brinkman must name the region, or regions, of Brinkman flow")
