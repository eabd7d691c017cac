"""Newton's method for the hybrid system, with all but the edges eliminated cell by cell."""

from collections.abc import Mapping
from typing import override

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.parallel import total
from mixedflows.schemes.vem.equations import Equations
from mixedflows.schemes.vem.law import times
from mixedflows.schemes.vem.system import HybridSystem
from mixedflows.solvers import petsc
from mixedflows.solvers.jacobian import Jacobian

PENALTY = 1e-8
"""What the preconditioner subtracts from the scaled diagonal of each cell's mean pressure."""


class Condensed(Jacobian[HybridSystem]):
    """The Jacobian, applied cell by cell and preconditioned through a system on the edges.

    A cell's mean pressure does not appear in the cell's own equations, so it cannot be eliminated
    as it stands. With a small penalty it can. That leaves a positive definite matrix on the edges,
    which the "pc_" options apply to, and an error that GMRES removes in a few iterations.
    """

    def __init__(self, system: HybridSystem) -> None:
        super().__init__(system)
        self._spaces, comm = system.spaces, system.comm
        self._tangents = system.tangents()
        weights = self._spaces.assemble(map(Equations.weights, system.equations, self._tangents))
        self.scale = np.where(system.fixed, 0, weights**-0.5)
        self._unscale = np.where(system.fixed, 0, weights**0.5)
        self._local_scale = self._spaces.local(self.scale)
        self._null = system.nullspace * self._unscale
        self._null /= system.norm(self._null) or 1
        self.matrix = petsc.shell(comm, self._spaces.size, self._multiply)
        self._edges = self._edge_matrix()
        self.solver = PETSc.KSP().create(comm)
        self._condense()

    def __str__(self) -> str:
        return "direct solver (MUMPS Cholesky of the system on the edges)"

    @override
    def update(self) -> None:
        self._tangents = self.system.tangents()
        self._condense()

    @override
    def defaults(self) -> Mapping[str, object]:
        return {
            "ksp_max_it": 200,
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 2,  # In 2D, nested dissection takes longer to find than it saves.
        }

    @override
    def attach(self, ksp: PETSc.KSP) -> None:
        self.solver.setOptionsPrefix(petsc.PREFIX)
        self.solver.setOperators(self._edges)
        self.solver.setType("preonly")
        self.solver.getPC().setFromOptions()
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(petsc.Action(self._precondition))

    @override
    def destroy(self) -> None:
        for item in self.matrix, self.solver, self._edges:
            item.destroy()

    @override
    def restrict(self, residual: NDArray) -> NDArray[np.float64]:
        scaled = super().restrict(residual)  # Round-off must not make it incompatible.
        return scaled - total(self.system.comm, self._null @ scaled) * self._null

    def _edge_matrix(self) -> PETSc.Mat:
        """Make room for the coupling of each edge to all edges of its one or two cells."""
        spaces, polygons = self._spaces, self._spaces.cut.polygons
        rows, block = spaces.size - spaces.first_edge_dof, spaces.edge_size
        half_edges = polygons.leading[spaces.cut.owned[polygons.cell[polygons.leading]]]
        cells = polygons.cell[[half_edges, polygons.twin[half_edges]]]
        counts = (polygons.sizes[cells].sum(axis=0) - 1).astype(PETSc.IntType)
        here, elsewhere = len(counts), len(polygons.leading) - len(counts)
        room = np.minimum(counts, here), np.minimum(counts, elsewhere)
        sizes = (rows, None), (rows, None)
        matrix = PETSc.Mat().createAIJ(
            sizes, block, [np.repeat(block * n, block) for n in room], comm=self.system.comm
        )
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        # Preallocating sets this, but not on a rank without rows, and assembly would then hang.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return matrix

    def _condense(self) -> None:
        """Assemble the cells' Schur complements on the edges."""
        self._edges.zeroEntries()
        self._eliminations = []
        batches = self.system.equations, self._tangents, self._local_scale, self._spaces.edges
        for equations, tangent, scale, edges in zip(*batches, strict=True):
            inverse, coupling, schur = _eliminate(equations, tangent, scale)
            self._eliminations.append((inverse, coupling))
            rows = edges.astype(PETSc.IntType)
            self._edges.setValuesBlockedRCV(rows, rows, schur.reshape(len(rows), -1), addv=True)
        self._edges.assemble()

    def _multiply(self, y: NDArray) -> NDArray[np.float64]:
        x = self._spaces.local(self.scale * y)
        parts = map(Equations.derivative, self.system.equations, self._tangents, x)
        return self.scale * self._spaces.assemble(parts) + self.system.fixed * y

    def _precondition(self, scaled: NDArray) -> NDArray[np.float64]:
        """Eliminate the cells' unknowns, solve on the edges, and substitute back."""
        spaces, comm, r = self._spaces, self.system.comm, self._unscale * scaled
        edges = slice(spaces.first_edge_dof, None)
        loads = (r[: edges.start].reshape(-1, spaces.cell_size)[cells] for cells in spaces.cells)
        x = spaces.assemble(
            np.hstack([times(inverse, load), -times(coupling.mT, load)])
            for load, (inverse, coupling) in zip(loads, self._eliminations, strict=True)
        )
        with petsc.vector(comm, r[edges] + x[edges]) as right, petsc.vector(comm, x[edges]) as y:
            self.solver.solve(right, y)
        inner = x[: edges.start].reshape(-1, spaces.cell_size)
        for cells, local, (_, coupling) in zip(
            spaces.cells, spaces.local(x), self._eliminations, strict=True
        ):
            inner[cells] -= times(coupling, local[:, spaces.cell_size :])
        return self._unscale * x + self.system.fixed * scaled


def _eliminate(equations: Equations, tangent: NDArray, scale: NDArray) -> tuple[NDArray, ...]:
    """Return, of each cell's matrix [[A, B], [B^T, D]], A^-1, A^-1 B and D - B^T A^-1 B.

    The unknowns that are fixed, where the scale is zero, are left coupled to nothing.
    """
    matrix, mean, n = equations.jacobian(tangent), equations.pressure.start, equations.pressure.stop
    cells, fixed = np.nonzero(scale == 0)
    matrix[cells, fixed] = matrix[cells, :, fixed] = 0
    matrix[cells, fixed, fixed] = 1
    balance = scale[:, :n, None] * scale[:, None, :n]  # Pivots are chosen free of units.
    block = matrix[:, :n, :n] * balance
    block[:, mean, mean] -= PENALTY
    inverse = np.linalg.inv(block) * balance
    coupling = inverse @ matrix[:, :n, n:]
    return inverse, coupling, matrix[:, n:, n:] - matrix[:, n:, :n] @ coupling
