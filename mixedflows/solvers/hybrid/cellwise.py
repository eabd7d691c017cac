"""The unassembled Jacobian: one dense matrix a cell, by DOLFINx's kernels on broken spaces."""

import basix
import numpy as np
from dolfinx import cpp, fem, la
from dolfinx.common import IndexMap
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.domain import geometry
from mixedflows.fem.dense import multiply
from mixedflows.solvers.compiled import DerivedForms
from mixedflows.solvers.jacobian import block_weights
from mixedflows.solvers.system import System


class Cellwise:
    """The Jacobian [[A, B], [C, D]] of this rank's own cells.

    Unknowns in H(div) or in a discontinuous space are *broken*: each cell has its own copy of their
    dofs, so A is block diagonal. The others, such as those on submeshes, stay *conforming*.
    A *local* vector holds every unknown's dofs, ghosts included, one unknown after the other.

    Attributes:
        slots: For each broken unknown, where its dofs lie among a cell's.
        dofs: The local dof that each dof of each cell is a copy of.
        cells: A, shaped (cells, n, n).
        columns: B, with a column for each local dof.
        rows: C, with a row for each.
        corner: D.
        cell_scale: The scaling of each dof of each cell.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        spaces = system.spaces
        self.count = geometry.owned(system.mesh, system.mesh.topology.dim)
        self.slots: dict[int, slice] = {}
        self.width = 0
        for i, space in enumerate(spaces):
            if system.hybridizable[i]:
                self.slots[i] = slice(self.width, self.width + space.element.space_dimension)
                self.width = self.slots[i].stop
        local = [system.offsets[i] + _unrolled(space) for i, space in enumerate(spaces)]
        self.dofs = np.hstack([local[i][: self.count] for i in self.slots], dtype=np.intp)

        # A dofmap that gives each owned cell dofs of its own. Ghost cells are never assembled.
        copies = np.zeros((len(local[next(iter(self.slots))]), self.width), dtype=np.int32)
        copies[: self.count] = np.arange(self.dofs.size, dtype=np.int32).reshape(self.dofs.shape)
        self._spaces = [
            _renumbered(space, copies[:, self.slots[i]], self.dofs.size)
            if i in self.slots
            else _renumbered(space, local[i], system.offsets[-1])
            for i, space in enumerate(spaces)
        ]
        self._forms = {
            (i, j): system.kernels.bind((i, j), self._spaces[i], self._spaces[j])
            for i, j in system.jacobian
        }
        # The data of a block diagonal CSR matrix are the cells' dense matrices, one after another.
        blocks = IndexMap(system.comm, self.count)
        pattern = cpp.la.SparsityPattern(system.comm, [blocks, blocks], [self.width, self.width])
        pattern.insert_diagonal(np.arange(self.count, dtype=np.int32))
        pattern.finalize()
        self._scale: NDArray | None = None
        self._storage = la.matrix_csr(pattern)
        self.cells = self._storage.data.reshape(self.count, self.width, self.width)

    def assemble(self) -> None:
        """Assemble at the system's present state: after `scale`, only the blocks that change."""
        size = self.system.offsets[-1]
        copies = self.dofs.size
        shapes = {(1, 0): (copies, size), (0, 1): (size, copies), (0, 0): (size, size)}
        blocks = {key: sparse.csr_array(shape) for key, shape in shapes.items()}
        for (i, j), form in self._forms.items():
            if (key := (i in self.slots, j in self.slots)) in blocks:
                blocks[key] += sparse.csr_array(fem.assemble_matrix(form).to_scipy())
            elif self._scale is None:
                fem.assemble_matrix(self._storage, form)
            elif (i, j) in self.system.changing:
                self.cells[:, self.slots[i], self.slots[j]] = 0
                fem.assemble_matrix(self._storage, form)
                self._scale_cells(self.slots[i], self.slots[j])
        self.columns, self.rows, self.corner = blocks.values()
        if self._scale is not None:
            self._scale_conforming()

    def vectors(self, forms: DerivedForms) -> NDArray[np.float64]:
        """Assemble linear forms, each tested with a broken unknown, into (cells, n)."""
        result = np.zeros(self.dofs.size)
        for i in forms.kernels:
            fem.assemble_vector(result, forms.bind(i, self._spaces[i]))
        return result.reshape(self.dofs.shape)

    def sum(self, values: NDArray) -> NDArray[np.float64]:
        """Add the values at the cells' copies of each dof into a local vector."""
        sums = np.bincount(self.dofs.ravel(), values.ravel(), self.system.offsets[-1])
        return sums.astype(float, copy=False)  # Without cells, NumPy counts in integers.

    def apply(self, local: NDArray) -> NDArray[np.float64]:
        """Multiply a local vector, and return this rank's contribution as another."""
        copies = local[self.dofs]
        products = multiply(self.cells, copies).ravel()
        if len(self.slots) == len(self._spaces):
            return self.sum(products)
        conforming = self.rows @ copies.ravel() + self.corner @ local
        return self.sum(products + self.columns @ local) + conforming

    def scale(self, local: NDArray) -> None:
        """Multiply from both sides, now and at every assembly, by a local vector's diagonal."""
        self._scale = local
        self.cell_scale = local[self.dofs]
        self._scale_cells(slice(None), slice(None))
        self._scale_conforming()

    def _scale_cells(self, rows: slice, columns: slice) -> None:
        block = self.cells[:, rows, columns]
        block *= self.cell_scale[:, rows, None]
        block *= self.cell_scale[:, None, columns]

    def _scale_conforming(self) -> None:
        assert self._scale is not None
        local = self._scale
        copies = self.cell_scale.ravel()
        sides = (copies, local), (local, copies), (local, local)
        for matrix, (left, right) in zip(
            (self.columns, self.rows, self.corner), sides, strict=True
        ):
            if matrix.nnz:
                matrix.data *= np.repeat(left, np.diff(matrix.indptr)) * right[matrix.indices]

    def weights(self) -> NDArray[np.float64]:
        """Return the weights that the scaling is made of."""
        system = self.system

        def squares(i: int, vector: NDArray) -> NDArray[np.float64]:
            copies = system.scatter_forward(vector)[self.dofs]
            if i not in self.slots:
                return system.scatter_reverse(self.rows.power(2) @ copies.ravel())
            rows = self.cells[:, self.slots[i]]
            products = np.zeros(self.dofs.shape)
            products[:, self.slots[i]] = np.einsum("cij,cij,cj->ci", rows, rows, copies)
            return system.scatter_reverse(self.sum(products))

        diagonal = self.sum(np.diagonal(self.cells, axis1=1, axis2=2)) + self.corner.diagonal()
        return block_weights(system.blocks, system.scatter_reverse(diagonal), squares)

    def transpose(self) -> None:
        """Transpose the matrix in place."""
        self.cells[:] = self.cells.mT.copy()
        self.columns, self.rows = self.rows.T.tocsr(), self.columns.T.tocsr()
        self.corner = self.corner.T.tocsr()


def _unrolled(space: fem.FunctionSpace) -> NDArray[np.int32]:
    """Return each cell's dofs, with the components of a vector counted one by one."""
    size = space.dofmap.bs
    nodes = space.dofmap.list
    dofs = size * nodes[:, :, None] + np.arange(size, dtype=np.int32)
    return dofs.reshape(len(nodes), size * nodes.shape[1])


def _renumbered(space: fem.FunctionSpace, dofs: NDArray, size: int) -> fem.FunctionSpace:
    """Give a space's element other dofs, all of them this rank's. Its orientation is kept."""
    # The layout only has to have the right number of dofs.
    *lower, _ = basix.topology(space.mesh.basix_cell())
    inside = [*([[] for _ in entities] for entities in lower), [list(range(dofs.shape[1]))]]
    layout = cpp.fem.ElementDofLayout(1, inside, inside, [], [])
    cells = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(dofs))
    dofmap = cpp.fem.DofMap(layout, IndexMap(space.mesh.comm, size), 1, cells, 1)
    result = type(space._cpp_object)(space.mesh._cpp_object, space.element._cpp_object, dofmap)
    return fem.FunctionSpace(space.mesh, space.ufl_element(), result)
