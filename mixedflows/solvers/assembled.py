"""The monolithic Jacobian: one sparse matrix, by default factorised by MUMPS's LU."""

from collections.abc import Mapping
from functools import cached_property
from typing import override

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.exceptions import InputError
from mixedflows.fem.tabulated.assembly import TabulatedForm, tabulate
from mixedflows.solvers import petsc
from mixedflows.solvers.jacobian import Jacobian, block_weights
from mixedflows.solvers.system import System

TABULATED_FROM = 4
"""The degree from which products of tables give the cells' matrices faster than compiled loops."""


class Assembled(Jacobian[System]):
    """The whole block system in one matrix."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        n = len(system.unknowns)
        spaces = system.spaces
        bound = {
            (i, j): system.kernels.bind((i, j), spaces[i], spaces[j]) for i, j in system.jacobian
        }
        self._forms = [[bound.get((i, j)) for j in range(n)] for i in range(n)]
        self._full = dolfinx.fem.petsc.create_matrix(self._forms)
        self._basis, fixed = _subspace(system)
        self._untransposed: PETSc.Mat | None = None  # The matrix, while its transpose stands in.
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
        if self._untransposed is None:
            self._untransposed = self.matrix
            self.matrix = self.matrix.transpose(PETSc.Mat())
        else:
            self.matrix.destroy()
            self._untransposed, self.matrix = None, self._untransposed

    @override
    def defaults(self) -> Mapping[str, object]:
        # GMRES refines the factors' solution, and detects a factorisation that is inaccurate.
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
        self._add_entries()
        self._full.assemble()
        self.matrix = self._full if self._basis is None else self._full.ptap(self._basis)

    def _add_entries(self) -> None:
        dolfinx.fem.petsc.assemble_matrix(self._full, self._forms)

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
        petsc.add_diagonal(self.matrix, self.scale == 0, allocated=not first)


class LaggedAssembled(Assembled):
    """A faster one for Lagrange elements, whose factors serve several of Newton's steps."""

    lag = 1e-2

    @override
    def defaults(self) -> Mapping[str, object]:
        # The matrix is scaled already. MUMPS's own matching and scaling can double the time.
        mumps = {"icntl_6": 0, "icntl_8": 0}
        mumps["icntl_14"] = 100  # The pressure's zero pivots are put off, which takes workspace.
        if self.system.mesh.topology.dim == 2:  # Minimum fill, in place of nested dissection.
            mumps["icntl_7"] = 2
        return {**super().defaults(), **petsc.prefixed("mat_mumps_", mumps)}

    @cached_property
    def _tabulated(self) -> TabulatedForm | None:
        system = self.system
        if system.spaces[0].ufl_element().embedded_superdegree < TABULATED_FROM:
            return None
        return tabulate(system.problem.operator, system.cells, system.unknowns)

    @override
    def _add_entries(self) -> None:
        if self._tabulated is None:
            super()._add_entries()
            return
        system = self.system
        cells = system.cells
        # Each cell's dofs, as the matrix numbers them on this rank: unknown after unknown.
        dofs = [
            (offset + cells.dofs(space)[: cells.owned]).astype(PETSc.IntType)
            for space, offset in zip(system.spaces, system.offsets, strict=False)
        ]
        for (i, j), matrices in self._tabulated.matrices().items() if cells.owned else ():
            values = matrices.dense.reshape(cells.owned, -1)
            self._full.setValuesLocalRCV(dofs[i], dofs[j], values, addv=True)


def _subspace(system: System) -> tuple[PETSc.Mat | None, NDArray[np.bool_]]:
    """Return the matrix R for which R^T J R is solved, if any, and the dofs that do not change.

    R is square: the subspace's coefficients take the places of the unknown's first dofs.
    """
    if system.problem.subspace is None:
        return None, system.fixed
    if not system.linear:
        raise InputError("only a linear problem can confine an unknown to a subspace")
    unknown, prolongation = system.problem.subspace
    block = system.blocks[system.unknowns.index(unknown)]
    comm = system.comm
    first = comm.exscan(system.size) or 0
    # The global row of each of the unknown's dofs, which the subspace's columns take in order.
    numbers = np.concatenate(comm.allgather(first + np.arange(block.start, block.stop)))
    others = np.delete(np.arange(system.size), block)
    # R is the identity on the other unknowns, and the prolongation on this one.
    entries = prolongation.tocoo()
    rows = np.concatenate([others, block.start + entries.row])
    columns = np.concatenate([first + others, numbers[entries.col]])
    values = np.concatenate([np.ones(len(others)), entries.data])
    shape = system.size, system.global_size
    basis = petsc.matrix(comm, sparse.csr_array((values, (rows, columns)), shape=shape))
    unused = np.zeros(system.size, dtype=bool)
    unused[block] = ~np.isin(
        first + np.arange(block.start, block.stop), numbers[: prolongation.shape[1]]
    )
    return basis, system.fixed | unused
