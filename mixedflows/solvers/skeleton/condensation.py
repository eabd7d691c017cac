"""Static condensation of HDG, to a velocity on each facet and a mean pressure in each cell.

With a small penalty those pressures go too, and a few iterations on the true system correct it:
the augmented Lagrangian method. The penalty is relative to the scaling, so it follows the drag.
"""

from typing import override

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.fem.tabulated.assembly import TabulatedForm
from mixedflows.runtime.parallel import together
from mixedflows.solvers.condensed import StokesCondensation
from mixedflows.solvers.jacobian import block_weights, scaled
from mixedflows.solvers.skeleton.cells import Arrays, CellSystems
from mixedflows.solvers.skeleton.facets import FacetDofs
from mixedflows.solvers.system import System

LAG = 1e-2
"""After a step this short, relative to the state, the Jacobian is not assembled again."""

SMALL = 3000
"""Up to so many triangles, PETSc's LU by blocks is faster than MUMPS."""


class StaticCondensation(StokesCondensation[System]):
    """The Jacobian of a problem with a `FacetVelocity`, and its Schur complement on the facets.

    Args:
        system: The equations, which must be tabulated.
        penalize: Whether to eliminate the cells' mean pressures.
        pin: Whether to fix one of them, if their level is free.
    """

    def __init__(self, system: System, *, penalize: bool, pin: bool = False) -> None:
        assert system.problem.facet_velocity is not None
        self.system = system
        self._cells = system.cells
        self._velocity = system.problem.facet_velocity
        self.dim = self._cells.dim
        self.singular = not pin
        self.lag = LAG
        if self.dim == 2:  # Lagged factors save nothing there: condensing costs more than they do.
            self.reuse = 0
        self._systems = systems = CellSystems(system)
        self.scale = system.scaling(self._weights(), system.fixed, pin=pin)
        self._facets = FacetDofs(system, systems, self.scale)
        self.block = self._facets.block
        self._reduced = self._facets.owned

        scales = self._gather(self.scale, [systems.u, systems.p])
        self._inner_scale = systems.join(scales)[:, systems.outer :].copy()
        self._mean_scale = scales[systems.p][:, 0]
        pressures = system.spaces[systems.p]
        self._mean_basis = pressures.element.basix_element.tabulate(
            0, np.zeros((1, self.dim))
        ).flat[0]
        self.mode_size = scaled(np.full(1, 1 / self._mean_basis), self._mean_scale)
        if not penalize:
            self._inner_scale[:, systems.mean] = 0
            means = system.blocks[systems.p].start + pressures.dofmap.list[: self._cells.count, 0]
            self._reduced = np.concatenate([self._reduced, means])
        self.small = self.dim == 2 and system.comm.size == 1 and self._cells.count <= SMALL
        self._matrix: PETSc.Mat | None = None

    @override
    def assemble(self) -> None:
        self._systems.assemble()

    @override
    def transpose(self) -> None:
        self._systems.transpose()

    @override
    def multiply(self, vector: NDArray) -> NDArray[np.float64]:
        return self.scale * self.system.sum_cells(
            self._systems.multiply(self._gather(self.scale * vector))
        )

    @override
    def condense(self) -> PETSc.Mat:
        if self._matrix is None:
            self._matrix = self._facets.matrix()
        else:
            self._matrix.zeroEntries()
        with together(self.system.comm):
            for cells, matrices in self._systems.condense(self._inner_scale):
                self._facets.add(self._matrix, cells, matrices)
        self._matrix.assemble()
        return self._matrix

    @override
    def forward_elimination(self, residual: NDArray) -> tuple[NDArray, tuple[Arrays, NDArray]]:
        loads = self._gather(scaled(residual, self.scale))
        added, inner = self._systems.forward_elimination(loads)
        return (residual + self.scale * self.system.sum_cells(added))[self._reduced], (loads, inner)

    @override
    def back_substitution(self, reduced: NDArray, loads: tuple[Arrays, NDArray]) -> NDArray:
        solution = np.zeros(self.system.size)
        systems = self._systems
        solution[self._reduced] = reduced
        facets = self._gather(self.scale * solution, [systems.u, systems.u_hat])
        own = self.system.sum_cells(systems.back_substitution(facets, *loads))
        return np.where(self.scale, solution + scaled(own, self.scale), 0)

    @override
    def mode_matrix(self) -> PETSc.Mat:
        systems = self._systems
        count = self._cells.count
        values = np.zeros((count, systems.outer, 1))
        divergences = systems.blocks[systems.u, systems.p].values[:, : systems.normal, :1]
        values[:, : systems.normal] = _cleaned(divergences) * self._mean_scale[:, None, None]
        numbers = (self.system.comm.exscan(count) or 0) + np.arange(count)
        return self._facets.columns(values, numbers[:, None], count, dual=True)

    @override
    def mode_mass(self) -> NDArray[np.float64]:
        space = self.system.spaces[self._systems.p]
        dx = ufl.dx(domain=self.system.mesh, degree=2)
        form = ufl.TestFunction(space) / self._velocity.viscosity * dx
        weights = TabulatedForm(form, self._cells).vectors()[0]
        return self._mean_basis * weights[:, 0] * self._mean_scale**2

    @override
    def p1_prolongation(self) -> PETSc.Mat:
        d = self.dim
        systems = self._systems
        linear = fem.functionspace(self.system.mesh, ("Lagrange", 1, (d,)))
        spaces = [self.system.spaces[i] for i in (systems.u, systems.u_hat)]
        # The projection's derivative by a P1 function holds the traces of its basis in each cell.
        hat = fem.Function(linear)
        form = self._velocity.projection(hat, *ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces)))
        blocks = TabulatedForm(form, self._cells, [hat]).matrices()
        values = map(_cleaned, (blocks[0, 0].dense[:, : systems.normal], blocks[1, 0].dense))
        nodes, axes = np.divmod(self._cells.dofs(linear)[: self._cells.count], d)
        layout = linear.dofmap.index_map
        numbers = d * layout.local_to_global(nodes.ravel()).reshape(nodes.shape) + axes
        return self._facets.columns(
            np.hstack([*values]), numbers, d * layout.size_local, dual=False
        )

    def _gather(self, vector: NDArray, unknowns: list[int] | None = None) -> Arrays:
        system = self.system
        local = self.system.scatter_forward(vector)
        return {
            i: self._cells.values(
                system.spaces[i], local[system.offsets[i] : system.offsets[i + 1]]
            )
            for i in unknowns or range(len(system.spaces))
        }

    def _weights(self) -> NDArray[np.float64]:
        """Return the weights that the scaling is made of."""
        system = self.system
        blocks = self._systems.blocks
        # The transformations are orthogonal, so their squares pass a diagonal on, near enough.
        gathers = [self._cells.gather(space).power(2) for space in system.spaces]

        def summed(arrays: Arrays) -> NDArray[np.float64]:
            local = np.zeros(system.offsets[-1])
            for i, values in arrays.items():
                local[system.offsets[i] : system.offsets[i + 1]] = values.ravel() @ gathers[i]
            return system.scatter_reverse(local)

        def squares(i: int, vector: NDArray) -> NDArray[np.float64]:
            parts = np.split(system.scatter_forward(vector), system.offsets[1:-1])
            products = []
            for j in (j for j in range(i) if (i, j) in blocks):
                x = (gathers[j] @ parts[j]).reshape(-1, self._cells.width(system.spaces[j]))
                products.append(blocks[i, j].apply_squares(x))
            return summed({i: np.sum(products, axis=0)} if products else {})

        diagonal = summed({i: np.abs(b.diagonal) for (i, j), b in blocks.items() if i == j})
        return block_weights(system.blocks, diagonal, squares)


def _cleaned(values: NDArray) -> NDArray[np.float64]:
    """Drop from each cell's matrix the entries that are zero but for round-off."""
    sizes = np.abs(values)
    return np.where(sizes > 1e-10 * sizes.max(axis=(1, 2), keepdims=True), values, 0)
