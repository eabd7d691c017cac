"""Static condensation of the hybridised virtual element system onto the edges."""

from collections.abc import Mapping
from typing import override

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.fem.dense import multiply
from mixedflows.runtime.parallel import together
from mixedflows.schemes.vem.equations import Equations
from mixedflows.schemes.vem.system import HybridSystem
from mixedflows.solvers.condensed import Condensation, Factorised
from mixedflows.solvers.jacobian import scaled

MEAN_PRESSURE_PENALTY = 1e-8
"""What the preconditioner subtracts from the scaled diagonal of each cell's mean pressure."""


class EdgeCondensation(Condensation[HybridSystem]):
    """The Jacobian, applied cell by cell and reduced to the edges.

    A cell's mean pressure does not appear in the cell's own equations, so it cannot be eliminated
    as it stands. With a small penalty it can. That leaves a positive definite matrix on the edges,
    and an error that GMRES removes in a few iterations.
    """

    dim = 2
    reuse = 0

    def __init__(self, system: HybridSystem) -> None:
        self.system = system
        self._spaces = system.spaces
        self.assemble()
        weights = self._spaces.assemble(map(Equations.weights, system.equations, self._tangents))
        self.scale = np.where(system.fixed, 0, weights**-0.5)
        self._local_scale = self._spaces.local(self.scale)

    @override
    def assemble(self) -> None:
        self._tangents = self.system.tangents()

    @override
    def transpose(self) -> None:
        self._tangents = [tangent.mT for tangent in self._tangents]

    @override
    def multiply(self, vector: NDArray) -> NDArray[np.float64]:
        x = self._spaces.local(self.scale * vector)
        parts = map(Equations.derivative, self.system.equations, self._tangents, x)
        return self.scale * self._spaces.assemble(parts)

    @override
    def condense(self) -> PETSc.Mat:
        matrix = self._edge_matrix()
        self._eliminations = []
        batches = self.system.equations, self._tangents, self._local_scale, self._spaces.edges
        with together(self.system.comm):
            for equations, tangent, scale, edges in zip(*batches, strict=True):
                inverse, coupling, schur = _eliminate(equations, tangent, scale)
                self._eliminations.append((inverse, coupling))
                rows = edges.astype(PETSc.IntType)
                matrix.setValuesBlockedRCV(rows, rows, schur.reshape(len(rows), -1), addv=True)
        matrix.assemble()
        return matrix

    @override
    def forward_elimination(self, residual: NDArray) -> tuple[NDArray, NDArray]:
        spaces = self._spaces
        r = scaled(residual, self.scale)
        first = spaces.first_edge_dof
        loads = (r[:first].reshape(-1, spaces.cell_size)[cells] for cells in spaces.cells)
        x = spaces.assemble(
            np.hstack([multiply(inverse, load), -multiply(coupling.mT, load)])
            for load, (inverse, coupling) in zip(loads, self._eliminations, strict=True)
        )
        return r[first:] + x[first:], x

    @override
    def back_substitution(self, reduced: NDArray, loads: NDArray) -> NDArray[np.float64]:
        spaces = self._spaces
        x = loads
        x[spaces.first_edge_dof :] = reduced
        inner = x[: spaces.first_edge_dof].reshape(-1, spaces.cell_size)
        for cells, local, (_, coupling) in zip(
            spaces.cells, spaces.local(x), self._eliminations, strict=True
        ):
            inner[cells] -= multiply(coupling, local[:, spaces.cell_size :])
        return scaled(x, self.scale)

    def _edge_matrix(self) -> PETSc.Mat:
        """Make room for the coupling of each edge to all edges of its one or two cells."""
        spaces = self._spaces
        polygons = self._spaces.cut.polygons
        rows = spaces.size - spaces.first_edge_dof
        block = spaces.edge_size
        # Count the neighbours of each owned edge. PETSc wants them split by rank: bound both parts.
        half_edges = polygons.leading[spaces.cut.owned[polygons.cell[polygons.leading]]]
        cells = polygons.cell[[half_edges, polygons.twin[half_edges]]]
        counts = (polygons.sizes[cells].sum(axis=0) - 1).astype(PETSc.IntType)
        here = len(counts)
        elsewhere = len(polygons.leading) - len(counts)
        room = np.minimum(counts, here), np.minimum(counts, elsewhere)
        sizes = (rows, None), (rows, None)
        matrix = PETSc.Mat().createAIJ(
            sizes, block, [np.repeat(block * n, block) for n in room], comm=self.system.comm
        )
        # Preallocating sets this, but not on a rank without rows, and assembly would then hang.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return matrix


class EdgeFactorised(Factorised[EdgeCondensation]):
    """The system on the edges, factorised unless the "pc_" options say otherwise."""

    prefix = ""

    def __init__(self, system: HybridSystem) -> None:
        super().__init__(EdgeCondensation(system))

    def __str__(self) -> str:
        return "direct solver (MUMPS Cholesky of the system on the edges)"

    @override
    def defaults(self) -> Mapping[str, object]:
        return {**super().defaults(), "ksp_rtol": 1e-11, "ksp_max_it": 200}

    @override
    def read_options(self) -> None:
        self.solver.getPC().setFromOptions()


def _eliminate(equations: Equations, tangent: NDArray, scale: NDArray) -> tuple[NDArray, ...]:
    """Return, of each cell's matrix [[A, B], [B^T, D]], A^-1, A^-1 B and D - B^T A^-1 B.

    The unknowns that are fixed, where the scale is zero, are left coupled to nothing.
    """
    matrix = equations.jacobian(tangent)
    mean = equations.pressure.start
    n = equations.pressure.stop
    cells, fixed = np.nonzero(scale == 0)
    matrix[cells, fixed] = matrix[cells, :, fixed] = 0
    matrix[cells, fixed, fixed] = 1
    balance = scale[:, :n, None] * scale[:, None, :n]  # Pivots are chosen free of units.
    block = matrix[:, :n, :n] * balance
    block[:, mean, mean] -= MEAN_PRESSURE_PENALTY
    inverse = np.linalg.inv(block) * balance
    coupling = inverse @ matrix[:, :n, n:]
    return inverse, coupling, matrix[:, n:, n:] - matrix[:, n:, :n] @ coupling
