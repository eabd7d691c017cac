"""The velocity's dofs on the facets, numbered so that each facet's are one block."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.solvers.skeleton.cells import CellSystems
from mixedflows.solvers.system import System


class FacetDofs:
    """Takes the cells' matrices of their outer dofs into matrices of all facets.

    A block holds the normal velocity's dofs, and then the tangential velocity's.

    Attributes:
        block: The number of dofs on a facet.
        owned: Where those of the owned facets lie in a vector of the system.
        scale: The scaling of each owned cell's, shaped (cells, sides, block).
    """

    def __init__(self, system: System, systems: CellSystems, scale: NDArray) -> None:
        cells = system.cells
        self._comm = system.comm
        d = system.cells.dim
        self._orientations = cells.orientations
        normal = systems.normal
        self.block = systems.outer // (d + 1)
        # A cell lists its normal dofs side by side, and then its tangential dofs by component and
        # within each by side. `order`, shaped (sides, block), regroups them all by side.
        tangential = np.arange(normal, systems.outer).reshape(d - 1, d + 1, -1).swapaxes(0, 1)
        order = np.hstack([np.arange(normal).reshape(d + 1, -1), tangential.reshape(d + 1, -1)])
        self._order = order.ravel()

        u, u_hat = (system.spaces[i] for i in (systems.u, systems.u_hat))
        # For each orientation of a cell, the transformation from the reference basis. It mixes no
        # two sides, so only its diagonal blocks are kept: (orientations, sides, block, block).
        transformations = np.zeros((len(cells.transformations(u)), systems.outer, systems.outer))
        transformations[:, :normal, :normal] = cells.transformations(u)[:, :normal, :normal]
        transformations[:, normal:, normal:] = cells.transformations(u_hat)
        self._transformations = transformations[:, order[:, :, None], order[:, None, :]]

        # The local dof at each place of each cell's blocks: (cells, sides, block).
        parts = (systems.u, cells.dofs(u)[:, :normal]), (systems.u_hat, cells.dofs(u_hat))
        local = np.hstack([system.offsets[i] + dofs for i, dofs in parts])[:, order]
        self.scale = system.scatter_forward(scale)[local[: cells.count]]
        facets = geometry.cell_facets(system.mesh)
        layout = system.mesh.topology.index_map(d - 1)
        by_facet = np.empty((geometry.local(system.mesh, d - 1), self.block), dtype=np.intp)
        by_facet[facets] = local  # Both cells of a facet write the same dofs.
        # From a local vector's numbering to that of the owned dofs.
        positions = np.full(system.offsets[-1], -1)
        positions[system.owned] = np.arange(system.size)
        self.owned = positions[by_facet[: layout.size_local]].ravel()
        assert (self.owned >= 0).all(), "a facet and its dofs have one owner"
        numbers = layout.local_to_global(facets[: cells.count].ravel()).astype(PETSc.IntType)
        self._numbers = numbers.reshape(cells.count, d + 1)
        self._sides = d + 1

    def matrix(self) -> PETSc.Mat:
        """Preallocate the coupling of each facet to all facets of its cells."""
        size = (len(self.owned), None)
        coupled = 2 * self._sides - 1
        here = len(self.owned) // self.block
        nnz = min(coupled, here), min(coupled - 1, self._comm.allreduce(here) - here)
        matrix = PETSc.Mat().createBAIJ((size, size), self.block, nnz=nnz, comm=self._comm)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        return matrix

    def add(self, matrix: PETSc.Mat, cells: slice, values: NDArray) -> None:
        """Orient, scale and add some cells' matrices. Fixed dofs get a positive diagonal."""
        values = self._orient(cells, self._orient(cells, values.mT).mT)
        np.einsum("cii->ci", values)[self.scale[cells].reshape(len(values), -1) == 0] = 1
        numbers = self._numbers[cells]
        matrix.setValuesBlockedRCV(numbers, numbers, values.reshape(len(values), -1), addv=True)

    def columns(self, values: NDArray, numbers: NDArray, owned: int, *, dual: bool) -> PETSc.Mat:
        """Make a matrix with a row for each dof. Where two cells have an entry, they must agree.

        Args:
            values: The cells' entries, shaped (cells, outer dofs, columns).
            numbers: The global number of each of those columns.
            owned: How many of all columns this rank owns.
            dual: Whether the columns are loads. Otherwise they are values of the dofs.
        """
        comm = self._comm
        count, width, columns = values.shape
        values = self._orient(slice(None), values)
        if not dual:
            values /= np.where(self.scale, self.scale**2, 1).reshape(count, width, 1)
        nnz = min(columns + 1, owned), min(columns + 1, comm.allreduce(owned) - owned)
        sizes = (len(self.owned), None), (owned, None)
        matrix = PETSc.Mat().createAIJ(sizes, nnz=nnz, comm=comm)
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        rows = self.block * self._numbers[..., None] + np.arange(self.block, dtype=PETSc.IntType)
        if count:
            rows = rows.reshape(count, width)
            numbers = numbers.astype(PETSc.IntType)
            matrix.setValuesRCV(rows, numbers, values.reshape(count, -1))
        matrix.assemble()
        return matrix

    def _orient(self, cells: slice, values: NDArray) -> NDArray[np.float64]:
        """Take rows from the reference cell's outer dofs to the scaled ones of its facets."""
        transformations = self._transformations[self._orientations[cells]]
        transformations *= self.scale[cells, :, :, None]
        rows = values[:, self._order].reshape(*transformations.shape[:3], values.shape[2])
        return (transformations @ rows).reshape(values.shape)
