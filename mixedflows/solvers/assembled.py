"""The Jacobian as one sparse matrix, factorised by MUMPS unless petsc_options say otherwise."""

from collections.abc import Mapping
from typing import override

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.exceptions import InputError
from mixedflows.solvers import petsc
from mixedflows.solvers.jacobian import Jacobian, block_weights
from mixedflows.solvers.system import System


class Assembled(Jacobian[System]):
    """The whole block system in one matrix."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        n, spaces = len(system.unknowns), system.spaces
        bound = {
            (i, j): system.kernels.bind((i, j), spaces[i], spaces[j]) for i, j in system.jacobian
        }
        self._forms = [[bound.get((i, j)) for j in range(n)] for i in range(n)]
        self._full = dolfinx.fem.petsc.create_matrix(self._forms)
        self._basis, fixed = _subspace(system)
        self._upright: PETSc.Mat | None = None  # The matrix, while its transpose stands in.
        self._assemble()
        self.scale = system.scaling(self._weights(), fixed, pin=True)
        self._apply_scale(first=True)

    def __str__(self) -> str:
        return "direct solver (MUMPS LU of the block system)"

    @override
    def update(self) -> None:
        self._assemble()
        self._apply_scale(first=False)

    @override
    def transpose(self) -> None:
        if self._upright is None:
            self._upright, self.matrix = self.matrix, self.matrix.transpose(PETSc.Mat())
        else:
            self.matrix.destroy()
            self._upright, self.matrix = None, self._upright

    @override
    def defaults(self) -> Mapping[str, object]:
        # GMRES only polishes what the factors give, and notices when they are no good.
        return {"ksp_max_it": 100, "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

    @override
    def attach(self, ksp: PETSc.KSP) -> None:
        self.solver = ksp
        if ksp.getPC().getType() == "fieldsplit":
            for unknown in self.system.unknowns:
                flags = self.system.stack({unknown: np.ones_like(unknown.x.array)}) > 0
                ksp.getPC().setFieldSplitIS(
                    (unknown.name, petsc.index_set(self.system.comm, flags))
                )

    @override
    def destroy(self) -> None:
        for matrix in self.matrix, self._full, self._basis:
            if matrix is not None:
                matrix.destroy()

    @override
    def expand(self, step: NDArray) -> NDArray[np.float64]:
        change = super().expand(step)
        return change if self._basis is None else petsc.apply(self._basis, change)

    @override
    def restrict(self, residual: NDArray) -> NDArray[np.float64]:
        if self._basis is not None:
            residual = petsc.apply(self._basis, residual, transpose=True)
        return super().restrict(residual)

    def _assemble(self) -> None:
        self._full.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._full, self._forms)
        self._full.assemble()
        self.matrix = self._full if self._basis is None else self._full.ptap(self._basis)

    def _weights(self) -> NDArray[np.float64]:
        rows = petsc.local_rows(self.matrix)
        diagonal = rows.diagonal(self.matrix.getOwnershipRange()[0])
        rows.data **= 2
        squares = petsc.matrix(self.system.comm, rows)
        weights = block_weights(self.system.blocks, diagonal, lambda _, x: petsc.apply(squares, x))
        squares.destroy()
        return weights

    def _apply_scale(self, first: bool) -> None:
        with petsc.vector(self.system.comm, self.scale) as scale:
            self.matrix.diagonalScale(scale, scale)
        petsc.add_diagonal(self.matrix, self.scale == 0, has_room=not first)


def _subspace(system: System) -> tuple[PETSc.Mat | None, NDArray[np.bool_]]:
    """Return the matrix R for which R^T J R is solved, if any, and the dofs that do not change.

    R is square: the subspace's coefficients take the places of the unknown's first dofs.
    """
    if system.problem.subspace is None:
        return None, system.fixed
    if not system.linear:
        raise InputError("only a linear problem can confine an unknown to a subspace")
    unknown, spread = system.problem.subspace
    block, comm = system.blocks[system.unknowns.index(unknown)], system.comm
    first = comm.exscan(system.size) or 0
    numbers = np.concatenate(comm.allgather(first + np.arange(block.start, block.stop)))
    others = np.delete(np.arange(system.size), block)
    entries = spread.tocoo()
    rows = np.concatenate([others, block.start + entries.row])
    columns = np.concatenate([first + others, numbers[entries.col]])
    values = np.concatenate([np.ones(len(others)), entries.data])
    shape = system.size, system.global_size
    basis = petsc.matrix(comm, sparse.csr_array((values, (rows, columns)), shape=shape))
    unused = np.zeros(system.size, dtype=bool)
    unused[block] = ~np.isin(first + np.arange(block.start, block.stop), numbers[: spread.shape[1]])
    return basis, system.fixed | unused
