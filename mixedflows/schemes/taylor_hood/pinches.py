"""Vertices at which the fluid touches itself, as two voxels do that share only a corner.

No fluid passes there, but a continuous pressure joins the two sides, and so lets some through.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, record_of
from mixedflows.domain.pieces import components
from mixedflows.runtime.parallel import from_root


def find_pinch(domain: Domain) -> str | None:
    """Say where the boundary is no manifold, if it is anywhere. Collective."""
    mesh = domain.mesh
    d = domain.dim
    facets = np.flatnonzero(record_of(domain).exterior[: geometry.owned(mesh, d - 1)])
    mesh.topology.create_connectivity(d - 1, 0)
    local = mesh.topology.connectivity(d - 1, 0).array.reshape(-1, d)[facets]
    numbers = mesh.topology.index_map(0).local_to_global(local.ravel()).reshape(-1, d)
    gathered = domain.comm.gather(numbers)
    vertex = from_root(domain.comm, lambda: _pinched_vertex(np.concatenate(gathered or [])))
    if vertex is None:
        return None
    return geometry.describe_first(mesh, d - 1, facets[(numbers == vertex).any(axis=1)])


def _pinched_vertex(facets: NDArray) -> int | None:
    """Find a vertex round which the facets, given by their vertices, form more than one sheet."""
    facets = np.sort(facets)
    if facets.shape[1] == 2:
        vertices, counts = np.unique(facets, return_counts=True)
        return next(map(int, vertices[counts > 2]), None)
    # Number the facets' corners. Each edge is a pair of them, and appears twice in a manifold.
    corners = np.arange(facets.size).reshape(-1, 3)
    edges = corners[:, list(combinations(range(3), 2))].reshape(-1, 2)
    edges = edges[np.lexsort(facets.ravel()[edges].T)]
    ends = facets.ravel()[edges]
    if len(crowded := ends[2:][(ends[2:] == ends[:-2]).all(axis=1)]):
        return int(crowded[0, 0])
    # Twin edges join the corners at their ends. Each sheet round a vertex is then one component.
    _, sheets = components(np.column_stack([edges[::2].ravel(), edges[1::2].ravel()]), facets.size)
    _, first = np.unique(sheets, return_index=True)
    vertices, counts = np.unique(facets.ravel()[first], return_counts=True)
    return next(map(int, vertices[counts > 1]), None)
