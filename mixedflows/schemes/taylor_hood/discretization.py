"""What the iterative solver needs to know of the scheme."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.fem import forms, spaces
from mixedflows.fem.coordinates import unweighted
from mixedflows.fem.forms import Expr
from mixedflows.models.laws import magnitude
from mixedflows.schemes.taylor_hood.terms import OseenTerms
from mixedflows.solvers.problem import PortEquation


@dataclass(frozen=True, eq=False, kw_only=True)
class Discretization:
    """The unknowns and the equations. Vectors hold the owned dofs of u, and then those of p.

    Attributes:
        u: The velocity.
        p: The pressure.
        terms: The terms, with u as their wind.
        loads: Makes three forms: the forces, the momentum's load that comes with the terms'
            coefficients, and the load of the mass equation.
        ports: The equations of the parts whose pressure is found.
    """

    u: fem.Function
    p: fem.Function
    terms: OseenTerms
    loads: Callable[[], list[ufl.Form]]
    ports: Sequence[PortEquation]

    @property
    def mesh(self) -> Mesh:
        """The cells."""
        return self.terms.mesh

    @property
    def dim(self) -> int:
        """Their dimension."""
        return self.mesh.topology.dim

    @property
    def degree(self) -> int:
        """That of the velocity."""
        return self.terms.degree

    @property
    def cell_size(self) -> fem.Function:
        """The diameter of each cell."""
        return self.terms.cell_size

    @cached_property
    def linear_space(self) -> fem.FunctionSpace:
        """Scalar P1."""
        return spaces.function_space(self.mesh, ("P", 1))

    @cached_property
    def velocities(self) -> slice:
        """Where the velocity lies in a vector."""
        return slice(0, self.dim * self.u.function_space.dofmap.index_map.size_local)

    @cached_property
    def pressures(self) -> slice:
        """Where the pressure lies."""
        start = self.velocities.stop
        return slice(start, start + self.p.function_space.dofmap.index_map.size_local)

    def join(self, velocity: NDArray, pressure: NDArray) -> NDArray[np.float64]:
        """Make a vector of two local arrays."""
        count = self.pressures.stop - self.pressures.start
        return np.concatenate([velocity[self.velocities], pressure[:count]])

    def split(self, vector: NDArray, velocity: fem.Function, pressure: fem.Function) -> None:
        """Copy a vector into two functions. Collective."""
        for function, block in (velocity, self.velocities), (pressure, self.pressures):
            function.x.array[: block.stop - block.start] = vector[block]
            function.x.scatter_forward()

    def cell_coefficients(self) -> list[NDArray[np.float64]]:
        """Return the viscosity, a scalar drag and density |u| at the owned cells' midpoints."""
        terms = self.terms
        drag = 0 if terms.drag is None else forms.isotropic(terms.drag)
        momentum = 0 if terms.density is None else terms.density * magnitude(self.u)
        return [self._at_midpoints(value) for value in (terms.viscosity, drag, momentum)]

    def _at_midpoints(self, value: Expr | float) -> NDArray[np.float64]:
        if isinstance(value, int | float | fem.Constant):
            return np.full(geometry.owned(self.mesh, self.dim), float(value))
        mean = value * self.dim * (self.dim - 1) / abs(ufl.JacobianDeterminant(self.mesh))  # d!
        cellwise = self.cell_size.function_space
        dx = unweighted(self.terms.dx(1))
        return forms.integrate_by_cell(cellwise, lambda z: mean * z * dx)[0]


def pair(space: fem.FunctionSpace, transposed: bool = False) -> tuple[Expr, Expr]:
    """Return a trial and a test function, or for a transposed matrix the other way round."""
    trial = ufl.TrialFunction(space)
    test = ufl.TestFunction(space)
    return (test, trial) if transposed else (trial, test)


def assemble_vector(form: fem.Form | None, space: fem.FunctionSpace) -> NDArray[np.float64]:
    """Return the owned entries of a linear form on a space. None stands for zero. Collective."""
    count = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    if form is None:
        return np.zeros(count)
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[:count]
