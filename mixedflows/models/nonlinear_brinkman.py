"""Brinkman flow of a fluid whose viscosity depends on the velocity gradient."""

from dataclasses import dataclass

from mixedflows.data.values import Data, Range, check
from mixedflows.models.viscosity import Law, check_law
from mixedflows.models.viscous import ViscousModel


@dataclass(frozen=True)
class NonlinearBrinkman(ViscousModel):
    """Quasi-Newtonian flow: drag u - div(viscosity(|grad u|) grad u) + grad p = force, div u = 0.

    `method="augmented"` eliminates the velocity, as the paper does. It needs a positive drag. On a
    `PolygonMesh` the added term vanishes, so both methods have the same solution.

    Attributes:
        viscosity: `Carreau(a, b, c)`, a number, or a function of the Frobenius norm of grad u.
        drag: The coefficient of u. It may be zero.
    """

    viscosity: Law
    drag: Data = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_law(self.viscosity)
        check("drag", self.drag, Range.NONNEGATIVE)
