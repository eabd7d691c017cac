"""Cutting a mesh open along inner facets, as for a crack: each side gets vertices of its own."""

from dataclasses import replace

import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry
from numpy.typing import NDArray

from mixedflows.domain import geometry, quadratic
from mixedflows.domain.pieces import components
from mixedflows.domain.raw import RawMesh, distinct, row_keys
from mixedflows.domain.refinement import nodes_of
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError


def cut(raw: RawMesh, part: Key | tuple[Key, ...]) -> RawMesh:
    """Part the cells on the two sides of some facets. Both sides stay in the facets' groups.

    The sides still meet at the rim of the cut. An edge that runs across the cut from rim to rim
    would tie them together, so it is bisected first.
    """
    cells, points, tied = _parted(raw, part)
    if len(tied):
        raw = _bisected(raw, tied)
        cells, points, _ = _parted(raw, part)
    codes = raw.part_codes(geometry.simplex_facets(raw.cells))
    facets = geometry.simplex_facets(cells)[codes > 0]
    parts = replace(raw.parts, codes=codes[codes > 0])
    sides = facets[parts.mask(part)]
    _, first, counts = np.unique(row_keys(np.sort(sides)), return_index=True, return_counts=True)
    if len(shut := sides[first[counts > 1]]):
        raise InputError(
            f"part {part!r} is a lone facet at {geometry.describe(points[shut[0]].mean(axis=0))}, "
            "which has no vertex or edge to open at; refine the domain first"
        )
    shifts = raw.shifts and quadratic.by_node(quadratic.by_cell(raw.shifts, raw.cells), cells)
    return replace(raw, points=points, cells=cells, facets=facets, parts=parts, shifts=shifts)


def loose_ends(mesh: Mesh, facets: NDArray, borders: NDArray) -> NDArray[np.int32]:
    """Return those of some owned inner facets at which their surface ends in the open. Collective.

    Args:
        mesh: The mesh.
        facets: The owned facets of the surface.
        borders: The local facets on which it may end.
    """
    d = mesh.topology.dim
    nodes = entities_to_geometry(mesh, d - 1, facets)[:, :d].reshape(-1, d)  # The vertices.
    numbers = mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(-1, d)
    shares = mesh.comm.allgather(np.sort(geometry.simplex_facets(numbers)).reshape(-1, d - 1))
    _, hinges = distinct(np.concatenate(shares))
    start = sum(map(len, shares[: mesh.comm.rank]))
    on_rim = np.bincount(hinges)[hinges[start : start + nodes.size]] == 1
    anchored = np.isin(geometry.simplex_facets(nodes), nodes_of(mesh, borders)).all(axis=2)
    return facets[(on_rim.reshape(-1, d) & ~anchored).any(axis=1)]


def _parted(raw: RawMesh, part: Key | tuple[Key, ...]) -> tuple[NDArray, NDArray, NDArray]:
    """Give each vertex of a cut one copy for each side that it has.

    Returns:
        The new cells, the new points, and the old ends of the edges that still tie two sides.
    """
    d = raw.dim
    cut_facets = raw.facets[raw.parts.mask(part)]
    near = np.flatnonzero(np.isin(raw.cells, cut_facets).any(axis=1))
    ends = quadratic.ends(d)
    nodes = np.sort(raw.cells[near][:, ends])  # The vertices and edges of these cells, as pairs.
    cut_nodes = np.sort(cut_facets[:, quadratic.ends(d - 1)]).reshape(-1, 2)
    on_cut = _among(nodes.reshape(-1, 2), cut_nodes).reshape(nodes.shape[:2])
    side = _sides(raw.cells[near], cut_facets)

    is_copy = on_cut[:, : d + 1]
    _, first, copies = np.unique(side[:, : d + 1][is_copy], return_index=True, return_inverse=True)
    renumbered = raw.cells[near]
    points = np.vstack([raw.points, raw.points[renumbered[is_copy][first]]])
    renumbered[is_copy] = len(raw.points) + copies
    cells = raw.cells.copy()
    cells[near] = renumbered

    # An edge ties two sides if both know it by the same new vertices.
    _, one_a_side = np.unique(side[on_cut], return_index=True)
    keys = row_keys(np.sort(renumbered[:, ends])[on_cut][one_a_side])
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return cells, points, np.unique(nodes[on_cut][one_a_side][first[counts > 1]], axis=0)


def _sides(cells: NDArray, cut_facets: NDArray) -> NDArray[np.int32]:
    """Number the vertices and edges of each cell, alike where uncut facets lead round them."""
    d = cells.shape[1] - 1
    facets = np.sort(geometry.simplex_facets(cells)).reshape(-1, d)
    keys = row_keys(facets)
    order = np.argsort(keys)
    twins = np.flatnonzero(np.diff(keys[order]) == 0)
    twins = twins[~_among(facets[order[twins]], np.sort(cut_facets))]

    def in_cells(numbers: NDArray, pairs: NDArray) -> NDArray:
        """List (cell, vertex, vertex) for each of some cells, and each of its pairs."""
        return np.column_stack([np.repeat(numbers, pairs.shape[1]), np.sort(pairs).reshape(-1, 2)])

    every = in_cells(np.arange(len(cells)), cells[:, quadratic.ends(d)])
    shared = facets[order[twins]][:, quadratic.ends(d - 1)]
    left = in_cells(order[twins] // (d + 1), shared)
    right = in_cells(order[twins + 1] // (d + 1), shared)
    # The rows of `every` all differ, so each of the others is numbered by its place among them.
    _, numbers = distinct(np.concatenate([every, left, right]))
    _, side = components(numbers[len(every) :].reshape(2, -1).T, len(every))
    return side.reshape(len(cells), -1)


def _among(rows: NDArray, others: NDArray) -> NDArray[np.bool_]:
    """Flag the rows that equal one of some others."""
    keys = row_keys(np.concatenate([rows, others]))
    return np.isin(keys[: len(rows)], keys[len(rows) :])


def _bisected(raw: RawMesh, edges: NDArray) -> RawMesh:
    """Halve every cell and tagged facet round some edges, which leaves the mesh conforming."""
    points = np.vstack([raw.points, raw.points[edges].mean(axis=1)])
    cells, parents = _halves(raw.cells, edges, len(raw.points))
    facets, parent_facets = _halves(raw.facets, edges, len(raw.points))
    shifts = None
    if raw.shifts:
        inherited = quadratic.by_cell(raw.shifts, raw.cells)[parents]
        by_cell = quadratic.restricted(inherited, points[raw.cells[parents]], points[cells])
        shifts = quadratic.by_node(by_cell, cells)
    return replace(
        raw.of_cells(parents),
        points=points,
        cells=cells,
        facets=facets,
        parts=replace(raw.parts, codes=raw.parts.codes[parent_facets]),
        shifts=shifts,
    )


def _halves(simplices: NDArray, edges: NDArray, first: int) -> tuple[NDArray, NDArray]:
    """Split simplices at the midpoints of edges, numbered from `first`. Give their parents too."""
    touched = np.isin(simplices, edges).sum(axis=1) > 1
    rows = simplices[touched]
    parents = np.flatnonzero(touched)
    for middle, (a, b) in enumerate(edges, start=first):
        around = (rows == a).any(axis=1) & (rows == b).any(axis=1)
        at_a = np.where(rows[around] == b, middle, rows[around])
        at_b = np.where(rows[around] == a, middle, rows[around])
        rows = np.concatenate([rows[~around], at_a, at_b])
        parents = np.concatenate([parents[~around], parents[around], parents[around]])
    whole = np.flatnonzero(~touched)
    return np.concatenate([simplices[whole], rows]), np.concatenate([whole, parents])
