"""Cutting cells into triangles or tetrahedra, and checking that these fit together."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.raw import RawMesh, row_keys
from mixedflows.exceptions import InputError
from mixedflows.readers.contents import stray_facets

_SOLIDS = {
    5: ("pyramids", "0123 014 124 234 304"),
    6: ("prisms", "012 345 0143 1254 2035"),
    8: ("hexahedra", "0123 4567 0154 1265 2376 3047"),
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
            old, new = (
                ("quadrilaterals", "triangles") if d == 2 else (_SOLIDS[size][0], "tetrahedra")
            )
            notes.append(f"{len(rows)} {old} were cut into {len(cells)} {new}")
        pieces.append(cells)
        parents.append(rows[origin])
    cells, parent = np.concatenate(pieces), np.concatenate(parents)
    _check_fit(raw.points, cells)

    square = (raw.facets >= 0).sum(axis=1) > d
    facets, codes = raw.facets[~square, :d], raw.parts.codes[~square]
    if square.any():
        facets = np.concatenate([facets, _cut_faces(raw.facets[square]).reshape(-1, 3)])
        codes = np.concatenate([codes, raw.parts.codes[square].repeat(2)])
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
    for corners in _SOLIDS[cells.shape[1]][1].split():
        faces = cells[:, list(map(int, corners))]
        rows = np.flatnonzero(faces.min(axis=1) > apex)
        bases = faces[rows] if len(corners) == 3 else _cut_faces(faces[rows]).reshape(-1, 3)
        parents.append(rows.repeat(len(corners) - 2))
        pieces.append(np.column_stack([apex[parents[-1]], bases]))
    return np.concatenate(pieces), np.concatenate(parents)


def _check_fit(points: NDArray, cells: NDArray) -> None:
    """Refuse a flat cell, and two cells on the same side of a facet."""
    d, cells = points.shape[1], np.sort(cells, axis=1)
    positive = np.empty(len(cells), dtype=bool)
    for start in range(0, len(cells), 2**15):  # In portions that stay in the processor's cache.
        corners = points[cells[start : start + 2**15]]
        if len(flat := corners[geometry.degenerate(corners)]):
            raise InputError(f"the cell at {geometry.describe(flat[0].mean(axis=0))} has no volume")
        positive[start : start + 2**15] = geometry.signed_volumes(corners) > 0
    for side in 0, 1:
        # The side of a facet that its cell is on alternates with the vertex that is left out.
        facets = np.concatenate(
            [np.delete(cells[positive == (i + side) % 2], i, axis=1) for i in range(d + 1)]
        )
        keys = row_keys(facets)
        ordered = np.sort(keys)
        if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
            place = points[facets[np.argmax(keys == twice[0])]].mean(axis=0)
            raise InputError(f"cells overlap at {geometry.describe(place)}: the mesh is tangled")


def _are_sides(facets: NDArray, cells: NDArray, num_points: int) -> NDArray[np.bool_]:
    """Flag the facets that belong to some cell."""
    d = facets.shape[1]
    touched = np.zeros(num_points, dtype=bool)
    touched[facets] = True
    sides = geometry.simplex_facets(cells[touched[cells].sum(axis=1) >= d]).reshape(-1, d)
    keys = row_keys(np.sort(np.concatenate([facets, sides]), axis=1))
    return np.isin(keys[: len(facets)], keys[len(facets) :])
