"""Spaces whose dofs are not numbered as the mesh's topology would have them."""

import basix.ufl
import numpy as np
from dolfinx import cpp, fem, graph, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.pieces import components
from mixedflows.fem import spaces
from mixedflows.runtime.parallel import fetch, total

CONSENSUS_TAG = 1207
"""The MPI tag by which an index map finds the ranks that have ghosts of its entries."""


def supported_on(mesh: Mesh, element: basix.ufl._ElementBase, cells: NDArray) -> fem.FunctionSpace:
    """Return a discontinuous space with dofs in some owned cells alone. Collective.

    All other cells, ghosts included, have one set of dofs in common, which should stay zero.
    """
    nodes = element.basix_element.dim
    blocks = np.zeros(geometry.local(mesh, mesh.topology.dim), dtype=np.int32)
    blocks[cells] = 1 + np.arange(len(cells))
    dofs = nodes * blocks[:, None] + np.arange(nodes, dtype=np.int32)
    return _space(mesh, element, IndexMap(mesh.comm, nodes * (1 + len(cells))), dofs)


def unpinched(mesh: Mesh, degree: int) -> fem.FunctionSpace:
    """Return the Lagrange space that is continuous across facets, and no further. Collective.

    Where two pieces of a domain touch at a vertex or an edge, H^1 does not join their values.
    """
    comm = mesh.comm
    space = spaces.function_space(mesh, ("Lagrange", degree))
    layout = mesh.topology.index_map(mesh.topology.dim)
    labels = _least_joined(space)
    nodes = labels.shape[1]
    # Each set of joined nodes is a dof, which belongs to the rank of the node that labels it.
    own = labels[: layout.size_local].ravel()
    is_label = own == nodes * layout.local_range[0] + np.arange(len(own))
    starts = np.cumsum([0, *comm.allgather(is_label.sum())])
    if starts[-1] == space.dofmap.index_map.size_global:
        return space
    first = starts[comm.rank]
    size = int(is_label.sum())
    numbers = fetch(comm, first + np.cumsum(is_label) - 1, labels.ravel())
    foreign = (numbers < first) | (numbers >= first + size)
    ghosts, position = np.unique(numbers[foreign], return_inverse=True)
    owners = np.searchsorted(starts, ghosts, side="right") - 1
    dofs = numbers - first
    dofs[foreign] = size + position
    index_map = IndexMap(comm, size, ghosts, owners.astype(np.int32), CONSENSUS_TAG)
    return _space(mesh, space.ufl_element(), index_map, dofs.reshape(-1, nodes).astype(np.int32))


def _least_joined(space: fem.FunctionSpace) -> NDArray[np.int64]:
    """Label each node of each local cell by the least of those that facets join it to.

    The nodes are numbered cell by cell, over all ranks.
    """
    mesh = space.mesh
    d = mesh.topology.dim
    dofs = space.dofmap.list
    nodes = dofs.shape[1]
    on_facet = np.array(space.element.basix_element.entity_closure_dofs[d - 1])
    facets = np.arange(geometry.local(mesh, d - 1))
    ends = []
    for cells in geometry.facet_cells(mesh, facets).T:
        here = nodes * cells[:, None] + on_facet[geometry.sides(mesh, facets, cells)[:, 1]]
        # In the order of their dofs, the nodes of a facet's two sides come in pairs.
        ends.append(np.take_along_axis(here, dofs.ravel()[here].argsort(axis=1), axis=1).ravel())
    count, groups = components(np.column_stack(ends), dofs.size)

    layout = mesh.topology.index_map(d)
    numbers = layout.local_to_global(np.arange(len(dofs), dtype=np.int32))
    labels = la.vector(layout, nodes)
    labels.array[:] = (nodes * numbers[:, None] + np.arange(nodes)).ravel()
    while True:  # A group that spans ranks hands its least label on through the ghost cells.
        before = labels.array.copy()
        least = np.full(count, np.inf)
        np.minimum.at(least, groups, before)
        labels.array[:] = least[groups]
        labels.scatter_forward()
        if not total(mesh.comm, labels.array != before):
            return before.astype(np.int64).reshape(-1, nodes)


def _space(
    mesh: Mesh, element: basix.ufl._ElementBase, index_map: IndexMap, dofs: NDArray[np.int32]
) -> fem.FunctionSpace:
    compiled = fem.finiteelement(mesh.topology.cell_type, element, np.float64)._cpp_object
    layout = cpp.fem.create_element_dof_layout(compiled, [])
    size = element.block_size
    dofmap = cpp.fem.DofMap(layout, index_map, size, graph.adjacencylist(dofs)._cpp_object, size)
    return fem.FunctionSpace(
        mesh, element, cpp.fem.FunctionSpace_float64(mesh._cpp_object, compiled, dofmap)
    )
