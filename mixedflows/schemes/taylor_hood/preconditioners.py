"""Approximate inverses of the velocity's matrix and of the pressure's Schur complement.

Both are linear operators whose cost grows with the number of unknowns, and no faster.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot, grad

from mixedflows.fem import forms, jit, spaces
from mixedflows.runtime.parallel import synchronize
from mixedflows.schemes.taylor_hood.discretization import Discretization, pair
from mixedflows.schemes.taylor_hood.matrix import GaussSeidel, KroneckerSum, assemble, to_petsc
from mixedflows.schemes.taylor_hood.multigrid import Inverse, P1Correction, amg_options
from mixedflows.solvers import petsc

COARSE = "fieldsplit_velocity_coarse_"
MASS = "fieldsplit_pressure_mass_"
LAPLACIAN = "fieldsplit_pressure_laplacian_"
SMOOTHER = "fieldsplit_pressure_smoother_"

SHIFT = 1e-10
"""What makes a closed domain's Laplacian regular, relative to its diagonal."""


def default_options(convection: bool) -> Mapping[str, object]:
    """Return the PETSc options of the parts."""
    return {
        **petsc.prefixed(COARSE, amg_options(convection)),
        **petsc.prefixed(LAPLACIAN, amg_options()),
        f"{MASS}pc_type": "sor",
        f"{SMOOTHER}pc_type": "sor",
    }


class VelocityPC:
    """For the velocity: a correction in vector P1 by algebraic multigrid, then Gauss-Seidel.

    This is the auxiliary space method (Xu, 1996). The P1 matrix is assembled from the same terms,
    with streamline diffusion added.

    Attributes:
        coarse: The cycle in P1.
    """

    coarse: Inverse

    def __init__(self, problem: Discretization, smoother: GaussSeidel) -> None:
        self._problem = problem
        self._smoother = smoother
        self._correction = P1Correction(problem.u.function_space, problem.linear_space)
        self._forms: dict[bool, list[fem.Form | None]] = {}

    def renew(self, transposed: bool) -> None:
        """Set up the cycle at the present velocity, for the matrix or for its transpose."""
        problem = self._problem
        if transposed not in self._forms:
            terms = replace(problem.terms, test_degree=1, damps_all_inflow=True)
            p, q = pair(problem.linear_space, transposed)
            scalar = terms.diffusion(p, q) + terms.convection(p, q)
            scalar += terms.streamline_diffusion(p, q)
            vectors = spaces.reshaped(problem.linear_space, (problem.dim,))
            coupling = terms.coupling(*pair(vectors, transposed))
            self._forms[transposed] = jit.forms_or_none(problem.mesh, [scalar, coupling])
        self.destroy()
        scalar_form, coupling_form = self._forms[transposed]
        assert scalar_form is not None
        matrix = KroneckerSum(scalar_form, coupling_form, problem.dim)
        assemble(matrix.scalar, scalar_form)
        assemble(matrix.coupling, coupling_form)
        self.coarse = Inverse(matrix.to_petsc(), COARSE)

    def __call__(self, residual: NDArray) -> NDArray[np.float64]:
        """Apply it. The result is overwritten by the smoother's next use."""
        self._smoother.x[:] = self._correction(self.coarse, residual)
        self._smoother.smooth(residual)
        return self._smoother.x

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if hasattr(self, "coarse"):
            self.coarse.destroy()


class CahouetChabardPC:
    """For the pressure: M^-1 + L_w^-1 + L^-1 N M^-1.

    The first two terms are Cahouet and Chabard's (1988). M is the mass matrix over the viscosity,
    and L_w a Laplacian weighted by the mobility w, the speed that a unit force causes where there
    is no pressure. That is the permeability over the viscosity in a porous cell, and the torsion
    function in a pipe, whose long waves of pressure M misses. The last term is the pressure
    convection-diffusion of Kay, Loghin and Wathen (2002): N transports with the wind.

    Attributes:
        transposed: Whether to apply the transpose.
        diagonal: An estimate of the operator's own.
    """

    diagonal: NDArray[np.float64]

    def __init__(self, problem: Discretization) -> None:
        self.transposed = False
        self._problem = problem
        self._mobility = spaces.function(problem.cell_size.function_space)
        self._viscosity = spaces.function(problem.cell_size.function_space)
        self._closes_inlets = forms.constant(problem.mesh, 0)
        self._mass: Inverse | None = None
        self._darcy: _Laplacian | None = None
        self._poisson: _Laplacian | None = None
        self._transport: PETSc.Mat | None = None

    @cached_property
    def _forms(self) -> list[fem.Form | None]:
        """M, the Laplacians in P1 and in the pressure's space, and N."""
        problem = self._problem
        terms = replace(problem.terms, damps_all_inflow=True)
        p, q = pair(problem.p.function_space)
        dx = terms.dx(2 * problem.degree - 2)

        def laplacian(space: fem.FunctionSpace) -> ufl.Form:
            p, q = pair(space)
            inside = dot(grad(p), grad(q)) + SHIFT / problem.cell_size**2 * p * q
            form = self._mobility * inside * terms.dx(2 * space.ufl_element().degree - 2)
            penalty = problem.degree**2 * problem.dim * terms.inverse_height * self._mobility
            if terms.density is not None:  # In L, an inlet at a given pressure counts as closed.
                entering = ufl.conditional(ufl.lt(dot(terms.wind, terms.n), 0), 1, 0)
                penalty *= 1 - self._closes_inlets * entering
            return sum((penalty * p * q * terms.ds(x) for x in terms.patches if x.is_open), form)

        transport = ufl.Form([])
        if terms.density is not None:
            transport = terms.density * dot(terms.wind, grad(p)) * q / self._viscosity * dx
            for patch in terms.patches:
                transport += terms.inflow(patch) * p * q / self._viscosity * terms.ds(patch)
        high = laplacian(problem.p.function_space) if problem.degree > 2 else ufl.Form([])
        wanted = [p * q / self._viscosity * dx, laplacian(problem.linear_space), high, transport]
        return jit.forms_or_none(problem.mesh, wanted)

    def renew(self, velocities: Inverse) -> None:
        """Set up the first two terms, given the cycle of the velocity in P1."""
        problem = self._problem
        for part in self._mass, self._darcy:
            if part is not None:
                part.destroy()
        viscosity, drag, _ = problem.cell_coefficients()
        size = forms.cell_values(problem.cell_size)[: len(drag), 0, 0]
        # The added term keeps it positive in a cell whose vertices all lie on walls.
        free = self._torsion(velocities)[: len(drag)] + size**2 / (100 * viscosity)
        cells = self._mobility.function_space.dofmap.list[: len(drag), 0]
        self._viscosity.x.array[cells] = viscosity
        self._mobility.x.array[cells] = 1 / np.maximum(drag, 1 / free)
        self._closes_inlets.value = 0
        mass, low, high, _ = self._forms
        self._mass = Inverse(to_petsc(mass), MASS)
        self._darcy = _Laplacian(problem, low, high)
        self.diagonal = 1 / self._mass.diagonal() + 1 / self._darcy.diagonal()

    def renew_transport(self) -> None:
        """Set up the last term, at the present velocity."""
        _, low, high, transport = self._forms
        for part in self._poisson, self._transport:
            if part is not None:
                part.destroy()
        self._mobility.x.array[:] = 1
        self._closes_inlets.value = 1
        self._poisson = _Laplacian(self._problem, low, high)
        self._transport = to_petsc(transport)

    def _torsion(self, velocities: Inverse) -> NDArray[np.float64]:
        """Return in each local cell the mean speed that unit forces along the axes cause."""
        space = self._problem.linear_space
        layout = space.dofmap.index_map
        d = self._problem.dim
        [load] = forms.assemble(space.mesh, [ufl.TestFunction(space) * self._problem.terms.dx(1)])
        responses = [velocities(np.outer(load[: layout.size_local], e).ravel()) for e in np.eye(d)]
        speeds = np.linalg.norm(np.reshape(responses, (d, -1, d)), axis=(0, 2))
        return synchronize(layout, speeds)[space.dofmap.list].mean(axis=1)

    def __call__(self, residual: NDArray) -> NDArray[np.float64]:
        """Apply it."""
        assert self._mass is not None and self._darcy is not None
        if self._poisson is None or self._transport is None:
            return self._mass(residual) + self._darcy(residual)
        if self.transposed:
            carried = petsc.apply(self._transport, self._poisson(residual), transpose=True)
            return self._mass(residual + carried) + self._darcy(residual)
        viscous = self._mass(residual)
        carried = self._poisson(petsc.apply(self._transport, viscous))
        return viscous + self._darcy(residual) + carried

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for part in self._mass, self._darcy, self._poisson, self._transport:
            if part is not None:
                part.destroy()


class _Laplacian:
    """A cycle for a Laplacian of pressures: in P1, and then a sweep if their degree is higher."""

    def __init__(self, problem: Discretization, low: fem.Form | None, high: fem.Form | None):
        self._coarse = Inverse(to_petsc(low), LAPLACIAN)
        self._smoother = None if high is None else Inverse(to_petsc(high), SMOOTHER)
        if self._smoother is not None:
            self._correction = P1Correction(problem.p.function_space, problem.linear_space)

    def diagonal(self) -> NDArray[np.float64]:
        return (self._smoother or self._coarse).diagonal()

    def __call__(self, residual: NDArray) -> NDArray[np.float64]:
        if self._smoother is None:
            return self._coarse(residual)
        coarse = self._correction(self._coarse, residual)
        return coarse + self._smoother(residual - petsc.apply(self._smoother.matrix, coarse))

    def destroy(self) -> None:
        self._coarse.destroy()
        if self._smoother is not None:
            self._smoother.destroy()
