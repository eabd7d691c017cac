"""Which dofs the reduced system of a hybridisation has, and in what order."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.domain import geometry
from mixedflows.solvers.system import System


class Numbering:
    """The reduced unknowns: a multiplier for each shared dof, and the conforming dofs.

    Args:
        system: The equations.
        reduced: Flags those dofs in a local vector.
        by_facet: Whether to give each facet one block, with gaps where it has no unknowns.

    Attributes:
        block: The size of those blocks, or one.
        size: The length of this rank's part of a reduced vector.
        numbers: The global number of each local dof, or -1.
    """

    def __init__(self, system: System, reduced: NDArray[np.bool_], *, by_facet: bool) -> None:
        self._system = system
        comm = system.comm
        self._owned = np.flatnonzero(reduced[system.owned]).astype(np.int32)
        self._places: slice | NDArray = slice(len(self._owned))
        self.block = 1
        self.size = len(self._owned)
        if by_facet:
            self.block, places = facet_places(system)
            self._places = places[system.owned[self._owned]]
            self.size = self.block * geometry.owned(system.mesh, system.mesh.topology.dim - 1)
        self._starts = np.cumsum([0, *comm.allgather(self.size)])
        # DOLFINx scatters floats, which hold these integers exactly.
        numbers = np.full(system.size, -1.0)
        numbers[self._owned] = self._starts[comm.rank] + np.arange(self.size)[self._places]
        self.numbers = system.scatter_forward(numbers).astype(PETSc.IntType)

    def pick(self, vector: NDArray) -> NDArray:
        """Take the reduced unknowns' entries from a vector of the system."""
        reduced = np.zeros(self.size, dtype=vector.dtype)
        reduced[self._places] = vector[self._owned]
        return reduced

    def place(self, reduced: NDArray) -> NDArray[np.float64]:
        """Make a vector of the system that is zero but for them."""
        vector = np.zeros(self._system.size)
        vector[self._owned] = reduced[self._places]
        return vector

    def distribute(self, local: sparse.csr_array, columns: NDArray, width: int) -> sparse.csr_array:
        """Sum the ranks' matrices, whose rows are local dofs, into this rank's reduced rows.

        Args:
            local: This rank's matrix. It is used up.
            columns: The global number of each of its columns.
            width: How many of all columns this rank owns.
        """
        comm = self._system.comm
        gap = local.shape[0]
        shape = (local.shape[0] + 1, comm.allreduce(width))
        starts = np.append(local.indptr, local.indptr[-1:])  # An empty row fills the gaps.
        local = sparse.csr_array((local.data, columns[local.indices], starts), shape=shape)
        own = np.full(self.size, gap, dtype=np.int32)
        own[self._places] = self._system.owned[self._owned]
        if comm.size > 1:  # Send the rows of ghost dofs to their owners.
            owners = np.searchsorted(self._starts, self.numbers, side="right") - 1
            ghosts = [
                np.flatnonzero(owners == r) if r != comm.rank else own[:0] for r in range(comm.size)
            ]
            received = comm.alltoall([(self.numbers[g], local[g]) for g in ghosts])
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
        return local[own]


def facet_places(system: System) -> tuple[int, NDArray]:
    """Lay out by facet the local dofs of the unknowns in H(div), and of those on the boundary."""
    mesh = system.mesh
    d = system.mesh.topology.dim
    facets = geometry.cell_facets(mesh)
    places = np.full(system.offsets[-1], -1)
    layout = system.spaces[system.fluxes[0]].dofmap.dof_layout
    on_facets = np.array([layout.entity_dofs(d - 1, facet) for facet in range(d + 1)])
    each = on_facets.shape[1]
    block = each * len(system.fluxes)
    for row, i in enumerate(system.fluxes):
        dofs = system.offsets[i] + system.spaces[i].dofmap.list[:, on_facets]
        places[dofs] = block * facets[..., None].astype(int) + each * row + np.arange(each)
    for i in (i for i, broken in enumerate(system.hybridizable) if not broken):
        dofmap = system.spaces[i].dofmap
        [entity_map] = system.problem.entity_maps
        own = entity_map.sub_topology_to_topology(
            np.arange(len(dofmap.list), dtype=np.int32), False
        )
        dofs = dofmap.bs * dofmap.list[..., None] + np.arange(dofmap.bs)
        local = system.offsets[i] + dofs.reshape(-1, block)
        places[local] = block * own[:, None] + np.arange(block)
    return block, places
