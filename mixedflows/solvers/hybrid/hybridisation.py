"""Hybridisation (after Arnold and Brezzi, 1985): an exact reduction to unknowns on the facets.

A multiplier on each dof that two cells share makes their copies x equal. With y the multipliers
and the conforming unknowns, the system

    A x + B y = r,    C x + D y = s    becomes    (C A^-1 B - D) y = C A^-1 r - s

which has the sparsity and the spectrum of a nonconforming Laplacian.

Where A leaves a mode z free in each cell, A + kappa m m^T / (m.z) stands in for it, and the mode's
amplitude q in each cell is one more unknown. With a tiny kappa, q can be left out instead: the
reduction is then a penalty method, which a few iterations on the true system correct.
"""

from functools import cached_property
from typing import override

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.fem.dense import index_type, invert, multiply
from mixedflows.runtime.parallel import together
from mixedflows.solvers import petsc
from mixedflows.solvers.compiled import row_kernels
from mixedflows.solvers.condensed import StokesCondensation
from mixedflows.solvers.hybrid.cellwise import Cellwise
from mixedflows.solvers.hybrid.multipliers import Multipliers
from mixedflows.solvers.hybrid.numbering import Numbering
from mixedflows.solvers.jacobian import scaled
from mixedflows.solvers.system import System

PENALTY = 1e-7
"""The value of kappa when the modes are left out."""

NEGLIGIBLE_ENTRY = 1e-12
"""Smaller entries of -C z, the columns of the modes, are zeros."""

BATCH = 2048
"""So many cells are inverted together, which stay in the cache."""


class Hybridisation(StokesCondensation[System]):
    """The Jacobian of a system, hybridised and condensed.

    Args:
        system: The equations.
        penalize: Whether to leave the cells' modes out.

    Attributes:
        size: The number of entries of y that this rank owns.
        mode: z in each cell, of norm one, or None if the problem has none.
        has_modes: Whether the reduced system has the modes' amplitudes as unknowns, after y.
    """

    def __init__(self, system: System, *, penalize: bool) -> None:
        self.system = system
        self.penalize = penalize
        self.dim = system.mesh.topology.dim
        self.cellwise = cellwise = Cellwise(system)
        self.definite = system.problem.definite
        self.singular = bool(system.problem.cell_mode)  # Pinning a dof would spoil its cell's mode.
        cellwise.assemble()
        self.scale = system.scaling(cellwise.weights(), system.fixed, pin=not self.singular)
        scale = system.scatter_forward(self.scale)
        dofs = cellwise.dofs
        cellwise.scale(scale)
        self._scale = cellwise.cell_scale

        # Number the cells from one, and sum at each dof the numbers of the cells that hold it.
        # Less a cell's own number, that is its neighbour's, or zero if the dof is not shared.
        cells = 1.0 + np.arange(cellwise.count)[:, None] + (system.comm.exscan(cellwise.count) or 0)
        sums = system.scatter_forward(
            system.scatter_reverse(cellwise.sum(np.repeat(cells, cellwise.width)))
        )
        others = sums[dofs] - cells
        shared = (others > 0) & (self._scale > 0)
        # Of two copies, the one in the cell with the higher number counts positive.
        entries = np.sign(cells - others)[shared], dofs[shared].astype(np.int32)
        starts = np.append(np.int32(0), np.cumsum(shared, dtype=np.int32))
        self._jumps = sparse.csr_array((*entries, starts), shape=(dofs.size, len(scale)))
        # Each of two copies takes half of a load, and gives half of the solution.
        self._averaging = np.where(shared, np.float32(0.5), np.float32(1))
        self._conforming = (sums == 0) & (scale != 0)
        reduced = self._conforming.copy()
        reduced[entries[1]] = True

        self.has_modes = self.singular and not penalize
        self._numbering = Numbering(system, reduced, by_facet=self.has_modes)
        self.block = self._numbering.block
        self.size = self._numbering.size
        self._couple()

        self.mode = None
        if system.problem.cell_mode:
            mode = system.scatter_forward(system.stack(system.problem.cell_mode))[dofs]
            self.mode = scaled(mode, self._scale)
            self.mode_size = np.linalg.norm(self.mode, axis=1)
            self.mode /= self.mode_size[:, None]
            self._mode_weight = row_kernels(system.mesh, system.problem, system.problem.mode_weight)

    @cached_property
    def multipliers(self) -> Multipliers:
        """The multipliers as functions on the facets."""
        return Multipliers(
            self.cellwise, self._numbering, self.columns, self._conforming[self.system.owned]
        )

    def _couple(self) -> None:
        """Add to B and C the jumps that the multipliers hold at zero."""
        cellwise = self.cellwise
        self.columns = self._jumps
        self.rows = self._jumps.T.tocsr()
        if cellwise.columns.nnz:
            self.columns = self.columns + cellwise.columns
            self.rows = self.rows + cellwise.rows

    @override
    def assemble(self) -> None:
        self.cellwise.assemble()

    @override
    def transpose(self) -> None:
        self.cellwise.transpose()

    @override
    def multiply(self, vector: NDArray) -> NDArray[np.float64]:
        return self.system.scatter_reverse(self.cellwise.apply(self.system.scatter_forward(vector)))

    @override
    def condense(self) -> PETSc.Mat:
        cellwise = self.cellwise
        if cellwise.columns.nnz:
            self._couple()
        if self.mode is not None:
            weight = cellwise.vectors(self._mode_weight) * self._scale
            weight /= self.mode_size[:, None]
            self._mode_mass = np.einsum("ci,ci->c", weight, self.mode)
            weight *= np.sqrt((PENALTY if self.penalize else 1) / self._mode_mass)[:, None]
        if not hasattr(self, "inverses"):
            self.inverses = np.empty_like(cellwise.cells)
        pivot = self.mode is not None or not self.definite
        with together(self.system.comm):
            for start in range(0, cellwise.count, BATCH):
                batch = slice(start, start + BATCH)
                matrices = cellwise.cells[batch].copy()
                # This einsum is a view of the diagonals. Fixed dofs get a one there.
                np.einsum("cii->ci", matrices)[self._scale[batch] == 0] = 1
                if self.mode is not None:
                    matrices += weight[batch, :, None] * weight[batch, None, :]
                self.inverses[batch] = invert(matrices, pivot=pivot)
        return self._matrix()

    def _matrix(self) -> PETSc.Mat:
        """Assemble C A^-1 B - D."""
        count, width = self.cellwise.dofs.shape
        # Only the rows and columns of A^-1 that B or C touch in some cell go into the product.
        used = np.diff(self.columns.indptr).reshape(count, width).any(axis=0)
        used |= np.bincount(self.rows.indices % width, minlength=width) > 0
        wanted = np.outer(used, used)
        # Those entries, as a block diagonal matrix in CSR format.
        lengths = np.tile(wanted.sum(axis=1), count)
        starts = np.append(np.int32(0), lengths.cumsum(dtype=index_type(lengths.sum())))
        first = np.arange(0, count * width, width, dtype=np.int32)[:, None]
        indices = (first + np.nonzero(wanted)[1].astype(np.int32)).ravel()
        values = self.inverses.reshape(count, width**2).take(np.flatnonzero(wanted), axis=1).ravel()
        inverse = sparse.csr_array((values, indices, starts), shape=(count * width,) * 2)
        local = self.rows @ inverse
        del inverse, values, indices
        local = local @ self.columns
        local = local - self.cellwise.corner if self.cellwise.corner.nnz else local
        rows = self._numbering.distribute(local, self._numbering.numbers, self.size)
        del local
        if self.has_modes:
            return petsc.block_matrix(self.system.comm, rows, self.block)
        return petsc.matrix(self.system.comm, rows)

    @override
    def mode_mass(self) -> NDArray[np.float64]:
        return self._mode_mass / self.dim

    @override
    def p1_prolongation(self) -> PETSc.Mat:
        return self.multipliers.p1_prolongation()

    @override
    def mode_matrix(self) -> PETSc.Mat:
        assert self.mode is not None
        count, width = self.mode.shape
        cells = np.repeat(np.arange(count, dtype=np.int32), width)
        modes = sparse.csr_array(
            (-self.mode.ravel(), cells, np.arange(cells.size + 1)), (cells.size, count)
        )
        first = self.system.comm.exscan(count) or 0
        rows = self._numbering.distribute(self.rows @ modes, first + np.arange(count), count)
        rows.data[np.abs(rows.data) < NEGLIGIBLE_ENTRY] = 0
        rows.eliminate_zeros()
        return petsc.matrix(self.system.comm, rows, count)

    @override
    def forward_elimination(self, residual: NDArray) -> tuple[NDArray, NDArray]:
        system = self.system
        loads = system.scatter_forward(residual)[self.cellwise.dofs] * self._averaging
        right = system.scatter_reverse(self.rows @ multiply(self.inverses, loads).ravel())
        right = self._numbering.pick(right - residual * self._conforming[system.owned])
        if self.mode is not None and not self.penalize:
            right = np.concatenate([right, -np.einsum("ci,ci->c", self.mode, loads)])
        return right, loads

    @override
    def back_substitution(self, reduced: NDArray, loads: NDArray) -> NDArray[np.float64]:
        system = self.system
        owned = self._numbering.place(reduced)
        loads -= (self.columns @ system.scatter_forward(owned)).reshape(loads.shape)
        copies = multiply(self.inverses, loads)
        if self.has_modes:
            copies += self.mode * reduced[self.size :, None]
        copies *= self._averaging
        owned *= self._conforming[system.owned]
        owned += system.scatter_reverse(self.cellwise.sum(copies))
        return owned
