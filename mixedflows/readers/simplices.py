"""Conforming subdivision of cells into triangles or tetrahedra, without new points.

Solids get the pulling triangulation: every face and every cell is coned from its lowest-numbered
vertex, so that neighbours agree. After Dompierre, Labbé, Vallet and Camarero, "How to subdivide
pyramids, prisms and hexahedra into tetrahedra", 8th International Meshing Roundtable (1999).

The top and the bottom of a thin, warped cell cross unless they are cut along the same diagonal. So
the points are first renumbered pillar by pillar, a pillar being a chain of edges across thin cells.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixedflows.domain import geometry
from mixedflows.domain.checks import check_fit
from mixedflows.domain.pieces import components
from mixedflows.domain.raw import RawMesh, row_keys
from mixedflows.exceptions import InputError
from mixedflows.readers.cleaning import stray_facets
from mixedflows.readers.contents import FACES
from mixedflows.readers.polyhedra import fans

_SOLIDS = {
    5: ("pyramids", FACES["pyramid"]),
    6: ("prisms", FACES["wedge"]),
    8: ("hexahedra", FACES["hexahedron"]),
}
"""The name and the faces of the solid with each number of corners."""

_ACROSS = {
    6: [[(0, 3), (1, 4), (2, 5)], [(0, 1), (1, 2), (2, 0)]],
    8: [
        [(0, 4), (1, 5), (2, 6), (3, 7)],
        [(0, 1), (3, 2), (4, 5), (7, 6)],
        [(0, 3), (1, 2), (4, 7), (5, 6)],
    ],
}
"""The edges of a prism across it and around its base, and of a hexahedron in each direction."""

THIN = 0.5
"""A cell is thin in a direction that is shorter than this fraction of any other."""

_HALVES = np.array([[0, 1, 2], [0, 2, 3]])


def to_simplices(raw: RawMesh) -> RawMesh:
    """Cut the cells without adding points. The pieces inherit groups and data."""
    d = raw.dim
    notes = list(raw.notes)
    sizes = (raw.cells >= 0).sum(axis=1)
    order = _by_pillars(raw.points, raw.cells, sizes)
    rank = np.argsort(order)
    pieces = []
    parents = []
    for size in np.flatnonzero(np.bincount(sizes)).tolist():
        rows = np.flatnonzero(sizes == size)
        cells = raw.cells[rows, :size]
        origin = np.arange(len(rows))
        if d == 2 and size > 4:
            raise InputError(f"it has polygons of {size} corners; read it with polygons=True")
        if size > d + 1:
            if d == 2:
                cells, origin = _cut_quadrilaterals(raw.points, cells)
            else:
                ranks, origin = _cut_solids(rank[cells])
                cells = order[ranks]
            # Many programs store a triangle or a prism as a larger cell with a corner twice.
            degenerate = _repeat_a_point(cells)
            # A cell with no other piece keeps its degenerate ones, for the checks to refuse.
            degenerate &= np.isin(origin, origin[~degenerate])
            cells = cells[~degenerate]
            origin = origin[~degenerate]
            old = "quadrilaterals" if d == 2 else _SOLIDS[size][0]
            new = "triangles" if d == 2 else "tetrahedra"
            notes.append(f"{len(rows)} {old} were cut into {len(cells)} {new}")
        pieces.append(cells)
        parents.append(rows[origin])
    cells = np.concatenate(pieces)
    parent = np.concatenate(parents)
    check_fit(raw.points, cells)

    facets, codes = _cut_facets(raw, order, rank)
    real = _are_sides(facets, cells, len(raw.points))
    if not real.all():
        notes.append(stray_facets(replace(raw.parts, codes=codes[~real]).pruned().labels))
    return RawMesh(
        raw.points,
        cells,
        replace(raw.regions, codes=raw.regions.codes[parent]),
        facets[real],
        replace(raw.parts, codes=codes[real]).pruned(),
        {name: values[parent] for name, values in raw.cell_data.items()},
        tuple(notes),
        raw.shifts,
        raw.symmetry,
    )


def _by_pillars(points: NDArray, cells: NDArray, sizes: NDArray) -> NDArray[np.intp]:
    """Order the points so that those of a pillar follow its first. The others keep their order."""
    links = [np.empty((0, 2), dtype=np.int64)]
    for size, directions in _ACROSS.items():
        if not (sizes == size).any() or points.shape[1] < 3:
            continue
        ends = cells[sizes == size][:, directions]  # (cells, directions, edges, 2)
        lengths = np.linalg.norm(points[ends[..., 0]] - points[ends[..., 1]], axis=-1)
        means = lengths.mean(axis=2)
        shortest = means.argmin(axis=1)
        rows = np.arange(len(ends))
        least, second = np.sort(means, axis=1)[:, :2].T
        pinched = (lengths[rows, shortest] == 0).any(axis=1)
        thin = ((least < THIN * second) | pinched) & ((size == 8) | (shortest == 0))
        links.append(ends[rows, shortest][thin].reshape(-1, 2))
    _, pillar = components(np.concatenate(links), len(points))
    _, first = np.unique(pillar, return_index=True)
    return np.argsort(first[pillar], stable=True)


def _cut_facets(raw: RawMesh, order: NDArray, rank: NDArray) -> tuple[NDArray, NDArray]:
    """Cut the labelled faces as their cells are cut. Return the pieces, and their codes."""
    d = raw.dim
    sizes = (raw.facets >= 0).sum(axis=1)
    facets = [raw.facets[sizes == d, :d]]
    codes = [raw.parts.codes[sizes == d]]
    for size in np.unique(sizes[sizes > d]).tolist():
        faces = raw.facets[sizes == size, :size]
        if size == 4:
            pieces = order[_cut_faces(rank[faces])].reshape(-1, 3)
        else:  # The face of a polyhedron has got a point at its centre.
            _, centres = KDTree(raw.points).query(raw.points[faces].mean(axis=1))
            pieces = fans(faces, centres)
        whole = ~_repeat_a_point(pieces)
        facets.append(pieces[whole])
        codes.append(raw.parts.codes[sizes == size].repeat(len(pieces) // len(faces))[whole])
    return np.concatenate(facets), np.concatenate(codes)


def _cut_quadrilaterals(points: NDArray, cells: NDArray) -> tuple[NDArray, NDArray]:
    """Cut along the diagonal that leaves the more even halves, which lies inside a dart too."""
    first = cells[:, _HALVES]
    second = np.roll(cells, -1, axis=1)[:, _HALVES]
    # The product of the halves' signed areas is largest if they are equal, and negative if the
    # diagonal lies outside.
    evenness = [
        geometry.signed_volumes(points[halves.reshape(-1, 3)]).reshape(-1, 2).prod(axis=1)
        for halves in (first, second)
    ]
    better = evenness[1] > evenness[0] + 1e-6 * np.abs(evenness[0])
    halves = np.where(better[:, None, None], second, first)
    return halves.reshape(-1, 3), np.arange(len(cells)).repeat(2)


def _cut_faces(faces: NDArray) -> NDArray:
    """Cut quadrilaterals through their lowest point number, so that both neighbours agree."""
    from_lowest = (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4
    return np.take_along_axis(faces, from_lowest, axis=1)[:, _HALVES]


def _cut_solids(cells: NDArray) -> tuple[NDArray, NDArray]:
    """Join each cell's lowest point number to the triangles of the faces that lack it."""
    apex = cells.min(axis=1)
    pieces = []
    parents = []
    for corners in _SOLIDS[cells.shape[1]][1]:
        faces = cells[:, corners]
        rows = np.flatnonzero(faces.min(axis=1) > apex)
        bases = faces[rows] if len(corners) == 3 else _cut_faces(faces[rows]).reshape(-1, 3)
        parents.append(rows.repeat(len(corners) - 2))
        pieces.append(np.column_stack([apex[parents[-1]], bases]))
    return np.concatenate(pieces), np.concatenate(parents)


def _repeat_a_point(simplices: NDArray) -> NDArray[np.bool_]:
    return (np.diff(np.sort(simplices, axis=1)) == 0).any(axis=1)


def _are_sides(facets: NDArray, cells: NDArray, num_points: int) -> NDArray[np.bool_]:
    """Flag the facets that belong to some cell."""
    d = facets.shape[1]
    touched = np.zeros(num_points, dtype=bool)
    touched[facets] = True
    candidates = cells[touched[cells].sum(axis=1) >= d]  # Few cells have d corners on the facets.
    sides = geometry.simplex_facets(candidates).reshape(-1, d)
    keys = row_keys(np.sort(np.concatenate([facets, sides]), axis=1))
    return np.isin(keys[: len(facets)], keys[len(facets) :])
