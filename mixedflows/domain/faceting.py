"""Finding a polygon or polyhedron that seems to stand for a curve or a surface."""

import numpy as np
from dolfinx.mesh import entities_to_geometry
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mixedflows.domain import geometry
from mixedflows.domain.raw import row_keys
from mixedflows.domain.record import Record

FLAT, SHARP = 1e-3, np.radians(41)
"""A turn from one facet to the next is gentle if its angle lies between these."""

LEAST_SIDES = 4
"""So many flat sides, joined by gentle turns in one sense, make a curve. A ramp has fewer."""


def find_polygon(record: Record, among: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Flag one facet of such a polygon, on the rank that owns it, if there is any. Collective.

    Args:
        record: The mesh. Its boundary is searched, and its parts that lie between regions.
        among: Flags the local facets that may belong to the polygon.
    """
    mesh, d = record.mesh, record.mesh.topology.dim
    facets = np.flatnonzero(among & (record.exterior | (record.parts.codes > 0)))
    facets = facets[facets < geometry.owned(mesh, d - 1)].astype(np.int32)
    first, second = geometry.facet_cells(mesh, facets).T
    rise = record.regions.codes[second] - record.regions.codes[first]
    kept = (first == second) | (rise != 0)
    facets, cells = facets[kept], np.where(rise < 0, second, first)[kept]
    nodes = entities_to_geometry(mesh, d - 1, facets)
    mine = (
        mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(-1, d),
        geometry.outward_area_vectors(mesh, facets, cells),
        geometry.midpoints(mesh, d - 1, facets)[:, :d],
    )
    shares = mesh.comm.gather(mine)
    found = mesh.comm.bcast(shares and _search(*map(np.concatenate, zip(*shares, strict=True))))
    flags = np.zeros_like(among)
    if found is not None:
        flags[facets[(mine[2] == found).all(axis=1)]] = True
    return flags


def _search(vertices: NDArray, normals: NDArray, middles: NDArray) -> NDArray | None:
    """Return the midpoint of a facet on a polygon, given all facets."""
    count, d = vertices.shape
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    hinges = row_keys(np.sort(geometry.simplex_facets(vertices), axis=2).reshape(-1, d - 1))
    order = np.argsort(hinges)
    shared = np.flatnonzero(np.diff(hinges[order]) == 0)
    a, b = order[shared] // d, order[shared + 1] // d
    turn = normals[b] - normals[a]
    angle = 2 * np.arcsin(np.minimum(np.linalg.norm(turn, axis=1) / 2, 1))
    convex = np.sum(turn * (middles[b] - middles[a]), axis=1) > 0

    def joined(pairs: NDArray[np.bool_]) -> NDArray:
        graph = coo_array((np.ones(pairs.sum()), (a[pairs], b[pairs])), shape=(count, count))
        return connected_components(graph, directed=False)[1]

    _, one_of_each_side = np.unique(joined(angle < FLAT), return_index=True)
    for sense in convex, ~convex:
        runs = joined((angle < FLAT) | ((angle < SHARP) & sense))
        sides = np.bincount(runs[one_of_each_side], minlength=count)
        at_turn = (sides[runs[a]] >= LEAST_SIDES) & (angle > FLAT) & (angle < SHARP) & sense
        if at_turn.any():
            places = middles[np.concatenate([a[at_turn], b[at_turn]])]
            return places[np.lexsort(places.T)[len(places) // 2]]
    return None
