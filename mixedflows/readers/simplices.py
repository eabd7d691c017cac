"""Cutting cells into triangles or tetrahedra, and checking that these fit together."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.checks import check_fit
from mixedflows.domain.raw import RawMesh, row_keys
from mixedflows.exceptions import InputError
from mixedflows.readers.cleaning import stray_facets
from mixedflows.readers.contents import FACES

_SOLIDS = {
    5: ("pyramids", FACES["pyramid"]),
    6: ("prisms", FACES["wedge"]),
    8: ("hexahedra", FACES["hexahedron"]),
}
"""The name and the faces of the solid with each number of corners."""

_HALVES = np.array([[0, 1, 2], [0, 2, 3]])


def to_simplices(raw: RawMesh) -> RawMesh:
    """Cut the cells without adding points. The pieces inherit groups and data."""
    d, notes = raw.dim, list(raw.notes)
    sizes = (raw.cells >= 0).sum(axis=1)
    pieces, parents = [], []
    for size in np.flatnonzero(np.bincount(sizes)).tolist():
        rows = np.flatnonzero(sizes == size)
        cells, origin = raw.cells[rows, :size], np.arange(len(rows))
        if d == 2 and size > 4:
            raise InputError(f"it has polygons of {size} corners; read it with polygons=True")
        if size > d + 1:
            cells, origin = _cut_quadrilaterals(raw.points, cells) if d == 2 else _cut_solids(cells)
            # Many programs store a triangle or a prism as a larger cell with a corner twice.
            void = _repeat_a_point(cells)
            void &= np.isin(origin, origin[~void])
            cells, origin = cells[~void], origin[~void]
            old, new = (
                ("quadrilaterals", "triangles") if d == 2 else (_SOLIDS[size][0], "tetrahedra")
            )
            notes.append(f"{len(rows)} {old} were cut into {len(cells)} {new}")
        pieces.append(cells)
        parents.append(rows[origin])
    cells, parent = np.concatenate(pieces), np.concatenate(parents)
    check_fit(raw.points, cells)

    square = (raw.facets >= 0).sum(axis=1) > d
    facets, codes = raw.facets[~square, :d], raw.parts.codes[~square]
    if square.any():
        facets = np.concatenate([facets, _cut_faces(raw.facets[square]).reshape(-1, 3)])
        codes = np.concatenate([codes, raw.parts.codes[square].repeat(2)])
        void = _repeat_a_point(facets)
        facets, codes = facets[~void], codes[~void]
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
    )


def _cut_quadrilaterals(points: NDArray, cells: NDArray) -> tuple[NDArray, NDArray]:
    """Cut along the diagonal that leaves the more even halves, which lies inside a dart too."""
    first, second = cells[:, _HALVES], np.roll(cells, -1, axis=1)[:, _HALVES]
    evenness = [
        geometry.signed_volumes(points[halves.reshape(-1, 3)]).reshape(-1, 2).prod(axis=1)
        for halves in (first, second)
    ]
    better = evenness[1] > evenness[0] + 1e-6 * np.abs(evenness[0])
    halves = np.where(better[:, None, None], second, first)
    return halves.reshape(-1, 3), np.arange(len(cells)).repeat(2)


def _cut_faces(faces: NDArray) -> NDArray:
    """Cut quadrilaterals through their lowest point number, so that both neighbours agree."""
    turned = (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4
    return np.take_along_axis(faces, turned, axis=1)[:, _HALVES]


def _cut_solids(cells: NDArray) -> tuple[NDArray, NDArray]:
    """Join each cell's lowest point number to the triangles of the faces that lack it."""
    apex = cells.min(axis=1)
    pieces, parents = [], []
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
    sides = geometry.simplex_facets(cells[touched[cells].sum(axis=1) >= d]).reshape(-1, d)
    keys = row_keys(np.sort(np.concatenate([facets, sides]), axis=1))
    return np.isin(keys[: len(facets)], keys[len(facets) :])
