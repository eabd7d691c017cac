"""Geometry and adjacency of a simplex mesh, as NumPy arrays.

A curved cell counts here as the straight one on its vertices; `mapping` knows its true shape.
"""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh, compute_midpoints, entities_to_geometry, exterior_facet_indices
from numpy.typing import NDArray

from mixedflows.runtime.parallel import first_row, synchronize

PORTION = 2**13
"""The corners of so many cells stay in the processor's cache."""

_cell_nodes: WeakKeyDictionary[Mesh, NDArray[np.int32]] = WeakKeyDictionary()


def owned(mesh: Mesh, dim: int) -> int:
    """Count the entities that this rank owns. They are numbered before its ghosts."""
    return mesh.topology.index_map(dim).size_local


def local(mesh: Mesh, dim: int) -> int:
    """Count this rank's entities, ghosts included."""
    return owned(mesh, dim) + mesh.topology.index_map(dim).num_ghosts


def cell_nodes(mesh: Mesh) -> NDArray[np.int32]:
    """Return the nodes of each local cell. They are kept, since DOLFINx copies them every time."""
    if mesh not in _cell_nodes:
        _cell_nodes[mesh] = mesh.geometry.dofmaps[0]
        _cell_nodes[mesh].flags.writeable = False
    return _cell_nodes[mesh]


def cell_facets(mesh: Mesh) -> NDArray[np.int32]:
    """Return the facets of each local cell. Facet i lies opposite vertex i."""
    d = mesh.topology.dim
    return mesh.topology.connectivity(d, d - 1).array.reshape(-1, d + 1)


def simplex_facets(cells: NDArray) -> NDArray:
    """Return the vertices of each facet of simplices, in the order of `cell_facets`."""
    corners = np.arange(cells.shape[1])
    return cells[:, [np.delete(corners, i) for i in corners]]


def facet_cells(mesh: Mesh, facets: NDArray) -> NDArray[np.int32]:
    """Return the two cells at each facet; where there is one only, it stands twice."""
    d = mesh.topology.dim
    cells = mesh.topology.connectivity(d - 1, d)
    # The first and the last entry of each facet's row in the adjacency list.
    ends = np.column_stack([cells.offsets[facets], cells.offsets[facets + 1] - 1])
    return cells.array[ends]


def sides(mesh: Mesh, facets: NDArray, cells: NDArray | None = None) -> NDArray[np.int32]:
    """Return the (cell, local facet) pairs by which DOLFINx integrates over one side of facets."""
    if cells is None:
        cells = facet_cells(mesh, facets)[:, 0]
    position = np.argmax(cell_facets(mesh)[cells] == facets[:, None], axis=1)
    return np.column_stack([cells, position]).astype(np.int32)


def exterior(mesh: Mesh) -> NDArray[np.bool_]:
    """Flag the local facets, ghosts included, that lie on the boundary. Collective."""
    d = mesh.topology.dim
    flags = np.zeros(local(mesh, d - 1), dtype=bool)
    flags[exterior_facet_indices(mesh.topology)] = True
    return synchronize(mesh.topology.index_map(d - 1), flags)


def corners(mesh: Mesh, dim: int, entities: NDArray | slice) -> NDArray[np.float64]:
    """Return the vertex coordinates of cells or facets, shaped (entities, dim + 1, d)."""
    if dim == mesh.topology.dim:
        nodes = cell_nodes(mesh)[entities]
    else:
        nodes = entities_to_geometry(mesh, dim, np.asarray(entities, dtype=np.int32))
    return mesh.geometry.x.take(nodes[:, : dim + 1], axis=0)[..., : mesh.geometry.dim]


def over_cells(mesh: Mesh, function: Callable[[NDArray], NDArray], count: int) -> NDArray:
    """Apply a function of the corners to the first `count` cells, a portion at a time."""
    starts = range(0, count or 1, PORTION)
    portions = (slice(start, min(start + PORTION, count)) for start in starts)
    return np.concatenate([function(corners(mesh, mesh.topology.dim, p)) for p in portions])


def midpoints(mesh: Mesh, dim: int, entities: NDArray) -> NDArray[np.float64]:
    """Return the midpoints of cells or facets, shaped (entities, 3)."""
    if mesh.geometry.cmaps[0].degree > 1:
        centres = corners(mesh, dim, entities).mean(axis=1)
        return np.pad(centres, ((0, 0), (0, 3 - mesh.geometry.dim)))
    return compute_midpoints(mesh, dim, np.asarray(entities, dtype=np.int32))


def signed_volumes(simplices: NDArray) -> NDArray[np.float64]:
    """Return the volumes of cells given by their corners, signed by orientation."""
    a, b, *c = (simplices[:, i] - simplices[:, 0] for i in range(1, simplices.shape[1]))
    if c:
        return np.einsum("ij,ij->i", np.cross(a, b), c[0]) / 6
    return (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2


def volumes(simplices: NDArray) -> NDArray[np.float64]:
    """Return the lengths, areas or volumes of simplices given by their corners."""
    dim = simplices.shape[1] - 1
    if dim == simplices.shape[2]:
        return np.abs(signed_volumes(simplices))
    return np.linalg.norm(area_vectors(simplices), axis=1)


def area_vectors(facets: NDArray) -> NDArray[np.float64]:
    """Return a normal of each facet given by its corners, as long as the facet is large."""
    edges = facets[:, 1:] - facets[:, :1]
    if facets.shape[2] == 2:
        return edges[:, 0, ::-1] * (1, -1)
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def unit_normals(mesh: Mesh, facets: NDArray) -> NDArray[np.float64]:
    """Return a normal of length one of each facet, of either sign."""
    normals = area_vectors(corners(mesh, mesh.topology.dim - 1, facets))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def outward_area_vectors(mesh: Mesh, facets: NDArray, cells: NDArray) -> NDArray[np.float64]:
    """Return each facet's area vector, pointing out of the cell given for it."""
    d = mesh.topology.dim
    points = corners(mesh, d - 1, facets)
    normals = area_vectors(points)
    away = points[:, 0] - corners(mesh, d, cells).mean(axis=1)
    return normals * np.sign(np.einsum("ij,ij->i", normals, away))[:, None]


def degenerate(simplices: NDArray) -> NDArray[np.bool_]:
    """Flag the cells, given by their corners, whose volume is lost in round-off."""
    d = simplices.shape[2]
    lengths = [np.linalg.norm(simplices[:, i] - simplices[:, 0], axis=1) for i in range(1, d + 1)]
    return ~(math.factorial(d) * volumes(simplices) > 1e-13 * np.prod(lengths, axis=0))


def diameters(simplices: NDArray) -> NDArray[np.float64]:
    """Return the longest edges of simplices given by their corners."""
    a, b = np.triu_indices(simplices.shape[1], 1)
    return np.linalg.norm(simplices[:, a] - simplices[:, b], axis=2).max(axis=1)


def describe(point: NDArray) -> str:
    """Format a point for a message: six digits, or as many as keep four decimals on a map."""

    def number(x: float) -> str:
        enough = abs(float(f"{x:.6g}") - x) < 5e-5
        digits = 6 if enough else np.clip(len(f"{abs(x):.0f}") + 4, 6, 15)
        return f"{x:.{digits}g}"

    return f"({', '.join(map(number, point))})"


def describe_first(mesh: Mesh, dim: int, entities: NDArray) -> str | None:
    """Format the midpoint of the first cell or facet that any rank gives, if any. Collective."""
    place = first_row(mesh.comm, midpoints(mesh, dim, entities[:1]))
    return None if place is None else describe(place[: mesh.geometry.dim])
