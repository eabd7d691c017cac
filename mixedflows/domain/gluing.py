"""A periodic mesh for DOLFINx: the open mesh's geometry, on a topology in which partners are one.

DOLFINx then numbers, orients and ghosts a seam as it does any inner facet, so that no form and no
solver knows of it. Every cell stays on its rank and keeps its local number. A rank only gains, as
further ghosts, the cells across its seams.
"""

import basix
import numpy as np
import ufl
from dolfinx import cpp
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, Topology, create_geometry
from numpy.typing import NDArray

from mixedflows.domain import geometry, refinement
from mixedflows.domain.seams import Seams, node_numbers
from mixedflows.runtime.parallel import fetch, synchronize

TIE = 1 - 1e-9
"""An edge may be taken for a triangle's longest if it has this fraction of that length."""


def torus(mesh: Mesh, seams: Seams) -> Topology:
    """Make the glued topology of a straight mesh. Collective."""
    d = mesh.topology.dim
    layout = mesh.topology.index_map(d)
    cells = layout.local_to_global(np.arange(geometry.local(mesh, d), dtype=np.int32))
    start, stop = layout.local_range
    mine = (start <= seams.cells) & (seams.cells < stop)
    cells = np.concatenate([cells, np.setdiff1d(seams.cells[mine[:, ::-1]], cells)])

    nodes, _, labels = seams.classes()
    leaders = nodes[np.unique(labels, return_index=True)[1]][labels]
    numbers = node_numbers(mesh)
    on_seam = np.isin(numbers, nodes)
    numbers[on_seam] = leaders[np.searchsorted(nodes, numbers[on_seam])]
    owned = numbers[geometry.cell_nodes(mesh)[: layout.size_local]]
    vertices = fetch(mesh.comm, owned, cells)
    glued = cpp.mesh.create_topology(
        mesh.comm,
        [mesh.topology.cell_type],
        [vertices.ravel().tolist()],
        [cells.tolist()],
        [_owners(layout, cells[layout.size_local :]).tolist()],
        np.unique(owned).tolist() if mesh.comm.size > 1 else [],  # Those that may be shared.
        1,
    )
    topology = Topology(glued)
    topology.create_entities(d - 1)
    for pair in (d - 1, d), (d, d - 1), (d, d):
        topology.create_connectivity(*pair)
    return topology


def placed(topology: Topology, mesh: Mesh) -> Mesh:
    """Give a glued topology the nodes of its open mesh, straight or curved. Collective."""
    old = mesh.geometry
    layout = old.index_map()
    known = node_numbers(mesh)
    by_cell = by_glued_cell(topology, known[geometry.cell_nodes(mesh)])
    # The further ghost cells bring further ghost nodes.
    numbers = np.concatenate(
        [known, np.setdiff1d(by_cell[len(geometry.cell_nodes(mesh)) :], known)]
    )
    ghosts = numbers[layout.size_local :]
    order = np.argsort(numbers)
    new = create_geometry(
        IndexMap(mesh.comm, layout.size_local, ghosts, _owners(layout, ghosts), 1),
        order[np.searchsorted(numbers, by_cell, sorter=order)].astype(np.int32),
        old.cmaps[0],
        fetch(mesh.comm, old.x[: layout.size_local, : old.dim], numbers),
        numbers,
    )
    glued = cpp.mesh.Mesh_float64(mesh.comm, topology._cpp_object, new._cpp_object)
    return Mesh(glued, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()))


def by_glued_cell(topology: Topology, rows: NDArray) -> NDArray:
    """Extend a row for each cell of the open mesh to all local cells of the glued. Collective."""
    owned = topology.index_map(topology.dim).size_local
    return fetch(topology.comm, rows[:owned], topology.original_cell_index)


def by_glued_side(topology: Topology, mesh: Mesh, values: NDArray) -> NDArray:
    """Take a value for each local facet of the open mesh to each side of each glued cell."""
    return by_glued_cell(topology, values[geometry.cell_facets(mesh)])


def by_glued_facet(
    topology: Topology, mesh: Mesh, values: NDArray, choose: np.ufunc = np.maximum
) -> NDArray:
    """Take the same to the glued facets. At a seam, choose between the partners' values."""
    d = topology.dim
    layout = topology.index_map(d - 1)
    facets = topology.connectivity(d, d - 1).array
    by_side = by_glued_side(topology, mesh, values).ravel()
    result = np.empty(layout.size_local + layout.num_ghosts, dtype=values.dtype)
    result[facets] = by_side
    choose.at(result, facets, by_side)
    return synchronize(layout, result)


def edges_to_split(topology: Topology, mesh: Mesh, cells: NDArray) -> NDArray[np.int32]:
    """Return the local edges of the open mesh whose bisection refines some cells, and matches.

    Refinement splits the longest edge of every triangle of which it splits any. That closure is
    taken here, on the glued topology, so that it crosses the seams. Collective.
    """
    d = topology.dim
    count = geometry.local(mesh, d)
    for own in topology, mesh.topology:
        own.create_entities(1)
        own.create_connectivity(d, 1)
    ends = np.array(basix.topology(mesh.basix_cell())[1])
    edges = topology.connectivity(d, 1).array.reshape(-1, len(ends))[:count]
    corners = geometry.corners(mesh, d, slice(None))
    corners = refinement.sheared(corners) if d == 3 else corners
    lengths = np.linalg.norm(corners[:, ends[:, 0]] - corners[:, ends[:, 1]], axis=2)
    # The three edges of each of a cell's triangles.
    sides = [entity[1] for entity in basix.cell.sub_entity_connectivity(mesh.basix_cell())[2]]
    triangles = edges[:, sides].reshape(-1, 3)
    lengths = lengths[:, sides].reshape(-1, 3)
    longest = lengths >= TIE * lengths.max(axis=1, keepdims=True)

    layout = topology.index_map(1)
    marked = np.zeros(layout.size_local + layout.num_ghosts, dtype=bool)
    more = edges[cells]
    while mesh.comm.allreduce(more.size):
        marked[more] = True
        marked = synchronize(layout, marked, add=True)
        flags = marked[triangles]
        more = triangles[longest & ~flags & flags.any(axis=1, keepdims=True)]
    return np.unique(mesh.topology.connectivity(d, 1).array[marked[edges].ravel()])


def _owners(layout: IndexMap, numbers: NDArray) -> NDArray[np.int32]:
    """Return the rank that owns each of some global entries. Collective."""
    stops = layout.comm.allgather(layout.local_range[1])
    return np.searchsorted(stops, numbers, side="right").astype(np.int32)
