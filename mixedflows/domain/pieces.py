"""The pieces of a distributed mesh: the connected components of its dual graph."""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mixedflows.domain import geometry
from mixedflows.runtime.parallel import synchronize


def find_pieces(mesh: Mesh, sealed: NDArray | None = None) -> tuple[int, NDArray[np.int32]]:
    """Group the cells that are joined through facets, but for some sealed local ones. Collective.

    Returns:
        The number of pieces, and the piece of each local cell.
    """
    d = mesh.topology.dim
    comm = mesh.comm
    neighbours = geometry.facet_cells(mesh, np.arange(geometry.local(mesh, d - 1)))
    if sealed is not None:
        neighbours = np.delete(neighbours, sealed, axis=0)
    count, here = components(neighbours, geometry.local(mesh, d))
    counts = comm.allgather(count)
    here += sum(counts[: comm.rank])
    # A ghost cell joins the piece that this rank sees to the one that its owner sees.
    there = synchronize(mesh.topology.index_map(d), here)
    links = np.unique(np.column_stack([here, there])[geometry.owned(mesh, d) :], axis=0)
    count, merged = components(np.concatenate(comm.allgather(links)), sum(counts))
    return count, merged[here]


def components(links: NDArray, size: int) -> tuple[int, NDArray[np.int32]]:
    """Count the components of a graph given by its links, and say which each node is in."""
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(size, size))
    return connected_components(graph, directed=False)
