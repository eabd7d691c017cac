"""Hybridisation: the exact reduction of a cellwise Jacobian to unknowns on the facets.

A multiplier on each dof that two cells share makes their copies x equal. With y the multipliers
and the kept unknowns, the system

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

from mixedflows.domain import geometry
from mixedflows.parallel import together, total
from mixedflows.solvers import petsc
from mixedflows.solvers.condensed import Condensation
from mixedflows.solvers.dense import invert, multiply
from mixedflows.solvers.hybrid.cellwise import Cellwise
from mixedflows.solvers.jacobian import scaled
from mixedflows.solvers.system import System

PENALTY = 1e-7
"""The value of kappa when the modes are left out."""


BATCH = 2048
"""So many cells are inverted together, which stay in the cache."""


class Hybridisation(Condensation[System]):
    """The reduction above.

    Args:
        system: The equations.
        penalize: Whether to leave the cells' modes out.

    Attributes:
        size: The number of entries of y that this rank owns.
        mode: z in each cell, of norm one, or None if the problem has none.
        mode_size: The amplitudes q of the problem's own mode.
        mode_mass: m.z in each cell.
    """

    def __init__(self, system: System, *, penalize: bool) -> None:
        self.system, self.penalize, self.dim = system, penalize, system.mesh.topology.dim
        self.cellwise = cellwise = Cellwise(system)
        self.definite = system.problem.definite
        self.singular = bool(system.problem.cell_mode)  # Pinning a dof would spoil its cell's mode.
        cellwise.assemble()
        self.scale = system.scaling(cellwise.weights(), system.fixed, pin=not self.singular)
        scale, dofs = system.spread(self.scale), cellwise.dofs
        cellwise.scale(scale)
        self._scale = cellwise.cell_scale

        # Number the cells from one, and sum at each dof the numbers of the cells that hold it.
        # Less a cell's own number, that is its neighbour's, or zero if the dof is not shared.
        cells = 1.0 + np.arange(cellwise.count)[:, None] + (system.comm.exscan(cellwise.count) or 0)
        sums = system.spread(system.collect(cellwise.sum(np.repeat(cells, cellwise.width))))
        others = sums[dofs] - cells
        shared = (others > 0) & (self._scale > 0)
        # Of two copies, the one in the cell with the higher number counts positive.
        entries = np.sign(cells - others)[shared], dofs[shared].astype(np.int32)
        starts = np.append(np.int32(0), np.cumsum(shared, dtype=np.int32))
        self._jumps = sparse.csr_array((*entries, starts), shape=(dofs.size, len(scale)))
        self._share = np.where(shared, np.float32(0.5), np.float32(1))
        self._kept = (sums == 0) & (scale != 0)
        reduced = self._kept.copy()
        reduced[entries[1]] = True

        self._owned = np.flatnonzero(reduced[system.owned]).astype(np.int32)
        self.size = len(self._owned)
        self._starts = np.cumsum([0, *system.comm.allgather(self.size)])
        numbers = np.full(system.size, -1.0)
        numbers[self._owned] = self._starts[system.comm.rank] + np.arange(self.size)
        self._numbers = system.spread(numbers).astype(PETSc.IntType)

        self.mode = None
        if system.problem.cell_mode:
            mode = system.spread(system.stack(system.problem.cell_mode))[dofs]
            self.mode = scaled(mode, self._scale)
            self.mode_size = np.linalg.norm(self.mode, axis=1)
            self.mode /= self.mode_size[:, None]

    @property
    def has_modes(self) -> bool:
        """Whether the reduced system has the modes' amplitudes as unknowns, after y."""
        return self.mode is not None and not self.penalize

    @override
    def assemble(self) -> None:
        self.cellwise.assemble()

    @override
    def transpose(self) -> None:
        self.cellwise.transpose()

    @override
    def multiply(self, vector: NDArray) -> NDArray[np.float64]:
        return self.system.collect(self.cellwise.apply(self.system.spread(vector)))

    @override
    def condense(self) -> PETSc.Mat:
        cellwise = self.cellwise
        self.columns, self.rows = self._jumps, self._jumps.T.tocsr()
        if cellwise.columns.nnz:
            self.columns, self.rows = self.columns + cellwise.columns, self.rows + cellwise.rows
        self.corner = cellwise.corner
        if self.mode is not None:
            weight = cellwise.vectors(self.system.mode_weight) * self._scale
            weight /= self.mode_size[:, None]
            self.mode_mass = np.einsum("ci,ci->c", weight, self.mode)
            weight *= np.sqrt((PENALTY if self.penalize else 1) / self.mode_mass)[:, None]
        if not hasattr(self, "inverses"):
            self.inverses = np.empty_like(cellwise.cells)
        pivot = self.mode is not None or not self.definite
        with together(self.system.comm):
            for start in range(0, cellwise.count, BATCH):
                batch = slice(start, start + BATCH)
                matrices = cellwise.cells[batch].copy()
                np.einsum("cii->ci", matrices)[self._scale[batch] == 0] = 1
                if self.mode is not None:
                    matrices += weight[batch, :, None] * weight[batch, None, :]
                self.inverses[batch] = invert(matrices, pivot=pivot)
        return self.matrix()

    def matrix(self, *, decoupled: bool = False) -> PETSc.Mat:
        """Assemble C A^-1 B - D; if `decoupled`, without what joins different broken unknowns."""
        count, width = self.cellwise.dofs.shape
        used = np.diff(self.columns.indptr).reshape(count, width).any(axis=0)
        used |= np.bincount(self.rows.indices % width, minlength=width) > 0
        wanted = np.outer(used, used)
        if decoupled:
            slots = self.cellwise.slots.values()
            block = np.concatenate([np.full(slot.stop - slot.start, slot.start) for slot in slots])
            wanted &= block[:, None] == block
        starts = np.append(
            np.int32(0), np.cumsum(np.tile(wanted.sum(axis=1), count), dtype=np.int32)
        )
        first = np.arange(0, count * width, width, dtype=np.int32)[:, None]
        indices = (first + np.nonzero(wanted)[1].astype(np.int32)).ravel()
        values = self.inverses.reshape(count, width**2).take(np.flatnonzero(wanted), axis=1).ravel()
        inverse = sparse.csr_array((values, indices, starts), shape=(count * width,) * 2)
        local = self.rows @ inverse
        del inverse, values, indices
        local = local @ self.columns
        local = local - self.corner if self.corner.nnz else local
        return self._distribute(local, self._numbers, self.size)

    def mode_matrix(self) -> PETSc.Mat:
        """Assemble the columns, -C z, of the modes' amplitudes. Their rows are its transpose."""
        assert self.mode is not None
        count, width = self.mode.shape
        cells = np.repeat(np.arange(count, dtype=np.int32), width)
        modes = sparse.csr_array(
            (-self.mode.ravel(), cells, np.arange(cells.size + 1)), (cells.size, count)
        )
        first = self.system.comm.exscan(count) or 0
        return self._distribute(self.rows @ modes, first + np.arange(count), count)

    @override
    def forward_elimination(self, residual: NDArray) -> tuple[NDArray, NDArray]:
        system = self.system
        loads = system.spread(residual)[self.cellwise.dofs] * self._share
        right = system.collect(self.rows @ multiply(self.inverses, loads).ravel())
        right = (right - residual * self._kept[system.owned])[self._owned]
        if self.mode is not None and not self.penalize:
            right = np.concatenate([right, -np.einsum("ci,ci->c", self.mode, loads)])
        return right, loads

    @override
    def back_substitution(self, reduced: NDArray, loads: NDArray) -> NDArray[np.float64]:
        system = self.system
        owned = np.zeros(system.size)
        owned[self._owned] = reduced[: self.size]
        loads -= (self.columns @ system.spread(owned)).reshape(loads.shape)
        copies = multiply(self.inverses, loads)
        if self.has_modes:
            copies += self.mode * reduced[self.size :, None]
        copies *= self._share
        owned *= self._kept[system.owned]
        owned += system.collect(self.cellwise.sum(copies))
        return owned

    # What multigrid needs to know.

    @cached_property
    def _outflow(self) -> NDArray[np.float64]:
        """The flux of each basis function out of its cell: the load of a constant multiplier."""
        outflow = self.cellwise.vectors(self.system.divergences)
        outflow[np.abs(outflow) < 1e-8] = 0
        return outflow * self._scale

    @cached_property
    def conforming(self) -> NDArray[np.bool_]:
        """Flags the entries of y that belong to continuous kept unknowns."""
        unknowns = self.system.unknowns
        flags = {u: np.ones(len(u.x.array)) for u in unknowns if not u.ufl_element().discontinuous}
        return ((self.system.stack(flags) > 0) & self._kept[self.system.owned])[self._owned]

    @cached_property
    def _fit(self) -> NDArray[np.float64]:
        """The factors that turn B^T times the cells' loads into the y that fits them best."""
        norms = self._reduced(self.columns.power(2).sum(axis=0))
        return np.divide(1, norms, out=np.zeros(self.size), where=(norms > 0) & ~self.conforming)

    @cached_property
    def constant(self) -> NDArray[np.float64]:
        """The y of a constant multiplier. It is zero at the facets' higher moments."""
        return self._fit * self._reduced(self.columns.T @ self._outflow.ravel())

    def roughness(self) -> float:
        """Return the share of the cells whose facets differ tenfold in their conductance."""
        sizes = np.abs(self._outflow[:, (self._outflow != 0).any(axis=0)])
        least = np.where(sizes > 0, sizes, np.inf).min(axis=1, initial=np.inf)
        rough = sizes.max(axis=1, initial=0) ** 2 > 10 * least**2
        return total(self.system.comm, rough) / self.system.comm.allreduce(len(rough))

    def linear_functions(self) -> PETSc.Mat:
        """Assemble the y of the vertices' hat functions, for each unknown in H(div), as columns."""
        mesh, cellwise, unknowns = self.system.mesh, self.cellwise, list(self.system.divergences)
        d, vertices = mesh.topology.dim, mesh.topology.index_map(0)
        numbers = vertices.local_to_global(np.arange(geometry.local(mesh, 0), dtype=np.int32))
        corners = mesh.topology.connectivity(d, 0).array.reshape(-1, d + 1)[: cellwise.count]
        others = np.array([np.delete(np.arange(d + 1), facet) for facet in range(d + 1)])
        means = [
            cellwise.slots[i].start
            + self.system.spaces[i].dofmap.dof_layout.entity_dofs(d - 1, f)[0]
            for i in unknowns
            for f in range(d + 1)
        ]
        counts = np.zeros(cellwise.dofs.shape, dtype=np.int32)
        counts[:, means] = d
        columns = (
            len(unknowns) * corners[:, None, others]
            + np.arange(len(unknowns), dtype=np.int32)[:, None, None]
        )
        loads = sparse.csr_array(
            (
                np.repeat(self._outflow[:, means] / d, d),
                columns.ravel(),
                np.append(0, counts.cumsum()).astype(np.int32),
            ),
            shape=(counts.size, len(unknowns) * len(numbers)),
        )
        numbers = (len(unknowns) * numbers[:, None] + np.arange(len(unknowns))).astype(
            PETSc.IntType
        )
        result = self._distribute(
            self.columns.T.tocsr() @ loads, numbers.ravel(), len(unknowns) * vertices.size_local
        )
        with petsc.vector(self.system.comm, self._fit) as fit:
            result.diagonalScale(fit)
        return result

    def reaction(self) -> NDArray[np.float64]:
        """Lump the part of the reduced matrix that a constant feels, boundary conditions aside."""
        response = self._reduced(self.rows @ multiply(self.inverses, self._outflow).ravel())
        return np.divide(response, self.constant, out=np.zeros(self.size), where=self.constant != 0)

    def _reduced(self, local: NDArray) -> NDArray[np.float64]:
        return self.system.collect(local)[self._owned]

    def _distribute(
        self, local: sparse.csr_array, columns: NDArray, owned_columns: int
    ) -> PETSc.Mat:
        """Sum the ranks' matrices, whose rows are local dofs and whose columns are renumbered."""
        comm, own = self.system.comm, self.system.owned[self._owned]
        shape = local.shape[0], comm.allreduce(owned_columns)
        local = sparse.csr_array((local.data, columns[local.indices], local.indptr), shape=shape)
        if comm.size > 1:
            owners = np.searchsorted(self._starts, self._numbers, side="right") - 1
            ghosts = [
                np.flatnonzero(owners == r) if r != comm.rank else own[:0] for r in range(comm.size)
            ]
            received = comm.alltoall([(self._numbers[g], local[g]) for g in ghosts])
            targets = np.concatenate([numbers for numbers, _ in received]) - self._starts[comm.rank]
            shared, position = np.unique(targets, return_inverse=True)
            entries = sparse.vstack([block for _, block in received], format="coo")
            sums = local[own[shared]] + sparse.csr_array(
                (entries.data, (position[entries.row].astype(np.int32), entries.col)),
                shape=(len(shared), shape[1]),
            )
            # Few rows are shared. Putting their sums at the end is cheaper than a full addition.
            own[shared] = shape[0] + np.arange(len(shared))
            local = sparse.vstack([local, sums], format="csr")
        return petsc.matrix(comm, local[own], owned_columns)
