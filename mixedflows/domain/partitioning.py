"""Dividing the cells of a mesh among the ranks, by a partition of their dual graph."""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import graph
from dolfinx.cpp.graph import AdjacencyList_int32, AdjacencyList_int64
from dolfinx.mesh import GhostMode, create_cell_partitioner

FEWEST_CELLS = 8
"""With fewer cells a rank than this, ParMETIS and KaHIP are not asked."""


def partitioner(comm: MPI.Comm) -> Callable | None:
    """Return the partitioner of every mesh: balanced, with the ghosts that jumps need.

    One rank needs none, which saves building the dual graph. SCOTCH takes any graph, so it is
    preferred to DOLFINx's default.
    """
    if comm.size == 1:
        return None
    method = graph.partitioner_scotch() if dolfinx.has_ptscotch else _without_scotch
    return create_cell_partitioner(method, GhostMode.shared_facet, 2)


def _without_scotch(
    comm: MPI.Comm, parts: int, dual: AdjacencyList_int64, ghosting: bool
) -> AdjacencyList_int32:
    """Use DOLFINx's default partitioner where it is safe, and else divide the cells in order.

    ParMETIS aborts if a rank holds cells of which none has a neighbour.

    Args:
        comm: The ranks that hold the graph.
        parts: The number of ranks to divide the cells among.
        dual: The global numbers of the neighbours of this rank's cells.
        ghosting: Whether a cell also goes to the owners of its neighbours. It is always true.

    Returns:
        For each cell, its owner and then the ranks on which it is a ghost.
    """
    counts = comm.allgather(dual.num_nodes)
    isolated = comm.allreduce(dual.num_nodes > 0 and len(dual.array) == 0, op=MPI.LOR)
    if not isolated and sum(counts) >= FEWEST_CELLS * parts:
        return graph.partitioner()(comm, parts, dual, ghosting)
    numbers = sum(counts[: comm.rank]) + np.arange(dual.num_nodes)
    owners = numbers * parts // sum(counts)
    neighbours = dual.array * parts // sum(counts)
    # Row i flags the ranks on which cell i is a ghost.
    ghosts = np.zeros((dual.num_nodes, parts), dtype=bool)
    ghosts[np.repeat(np.arange(dual.num_nodes), np.diff(dual.offsets)), neighbours] = True
    ghosts[np.arange(dual.num_nodes), owners] = False
    starts = np.cumsum([0, *ghosts.sum(axis=1)])
    ranks = np.insert(np.nonzero(ghosts)[1], starts[:-1], owners)
    offsets = starts + np.arange(len(starts))
    return AdjacencyList_int32(ranks.astype(np.int32), offsets.astype(np.int32))
