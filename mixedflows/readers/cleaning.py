"""From what a file lists to a clean mesh. Every format passes through here."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixedflows.domain import geometry, limits
from mixedflows.domain.points import ROUND_OFF, merging_reach, representatives
from mixedflows.domain.raw import RawMesh, distinct
from mixedflows.domain.tags import UNLABELLED, Tags
from mixedflows.exceptions import InputError
from mixedflows.readers.contents import KINDS, Block, Contents
from mixedflows.readers.second_order import edge_shifts, straightening_notes
from mixedflows.readers.text import integers

SINGLE_PRECISION = 1e-6
"""Two files hold the same point if its coordinates differ by less than this share."""


def clean(contents: Contents, *, merge_points: bool | float) -> RawMesh:
    """Keep the elements of the two highest dimensions, each once, and the points of the cells."""
    blocks = [block for block in contents.blocks if len(block.nodes)]
    if (d := contents.dim) < 2:
        raise InputError(
            "it holds no cells of two or three dimensions (once there is a physical group, Gmsh "
            "saves only the elements in one: add a Physical Surface or Volume)"
        )
    if contents.pieces > 1 and not merge_points:
        raise InputError(f"its {contents.pieces} pieces cannot be joined with merge_points=False")
    inner, outer = ([b for b in blocks if b.dim == dim] for dim in (d, d - 1))
    cells, facets = _corners(inner, len(contents.points)), _corners(outer, len(contents.points))
    notes = list(contents.notes)

    used = np.zeros(len(contents.points) + 1, dtype=bool)  # The last entry takes the padding.
    used[cells] = True
    used = used[:-1]
    axes = _axes(contents.points[used], d)
    points = contents.points[used][:, axes].astype(np.float64, order="C")
    if axes[-1] >= d:
        first_axis = "xyz"[axes[0]]
        notes.append(f"it lies in the {first_axis}-z plane, so x[0] is {first_axis} and x[1] is z")
    number = np.where(used, np.cumsum(used) - 1, len(points))  # Past the end: in no cell.
    if merge_points:
        kept, number = _merge(contents.points, used, merging_reach(merge_points, points))
        if doubled := len(points) - len(kept):
            notes.append(
                f"{doubled} doubled points were merged, which joins the cells at them; "
                "pass merge_points=False to keep a slit open"
            )
        points = points[kept]
    cells, facets = (np.append(number, -1)[rows] for rows in (cells, facets))

    first, cell_of = distinct(np.sort(cells, axis=1))
    limits.check_cells(len(first), d)
    cells = cells[first]
    regions = _tags("region", cell_of, _labels(inner), _names(contents, d))
    labels = _labels(outer)
    facets, labels = facets[labels != UNLABELLED], labels[labels != UNLABELLED]
    attached = (facets < len(points)).all(axis=1)
    if not attached.all():
        notes.append(stray_facets(np.unique(labels[~attached]).tolist()))
    first, facet_of = distinct(np.sort(facets[attached], axis=1))
    parts = _tags("part", facet_of, labels[attached], _names(contents, d - 1))
    facets = facets[attached][first] if len(first) else np.empty((0, d), dtype=np.int64)
    data, shifts = _data(inner, cell_of, axes), edge_shifts(inner, contents.points[:, axes], number)
    notes += straightening_notes(inner, shifts)
    return RawMesh(points, cells, regions, facets, parts, data, tuple(notes), shifts)


def with_facets(contents: Contents, other: Contents) -> Contents:
    """Replace the facets by those of a second file, whose points may be numbered otherwise."""
    d = contents.dim
    blocks = [b for b in other.blocks if b.dim == d - 1 and len(b.nodes)]
    if (_labels(blocks) == UNLABELLED).all():
        raise InputError(
            f"it has no labelled {'lines' if d == 2 else 'faces'}: facets= takes a file of the "
            "cells' sides, with one integer array of labels"
        )
    if len(other.points) and not np.array_equal(other.points, contents.points):
        corners = _corners(blocks, len(other.points))
        used, number = np.unique(corners[corners >= 0]), np.full(len(other.points) + 1, -1)
        number[used] = _same_points(contents.points, other.points[used])
        blocks = [replace(b, nodes=number[integers(b.corners)]) for b in blocks]
    names = {key: name for key, name in contents.names.items() if key[0] == d}
    return replace(
        contents,
        blocks=[*(b for b in contents.blocks if b.dim == d), *blocks],
        names=names | {key: name for key, name in other.names.items() if key[0] == d - 1},
        notes=contents.notes + other.notes,
    )


def _same_points(points: NDArray, wanted: NDArray) -> NDArray[np.intp]:
    """Find the points of one file in another. Where only one has a z, it does not count."""
    width = min(points.shape[1], wanted.shape[1])
    distance, rows = KDTree(points[:, :width]).query(wanted[:, :width])
    if len(far := wanted[distance > SINGLE_PRECISION * np.abs(points).max()]):
        raise InputError(f"its point {geometry.describe(far[0])} is not one of the mesh")
    return rows


def stray_facets(labels: list[int]) -> str:
    """Word the note on labelled elements that the mesh does not follow."""
    return f"elements with the labels {labels} are not sides of any cell, and were left out"


def _corners(blocks: Sequence[Block], num_points: int) -> NDArray[np.int64]:
    """Stack the corners of some blocks, padded to one width."""
    width = max((block.corners.shape[1] for block in blocks), default=0)
    rows = np.full((sum(len(block.nodes) for block in blocks), width), -1)
    start = 0
    for block in blocks:
        corners, least = integers(block.corners), KINDS[block.kind][1] or 3
        if corners.shape[1] < least:
            raise InputError(f"it has a {block.kind} with {corners.shape[1]} corners")
        if corners[:, :least].min() < 0 or corners.max() >= num_points:
            raise InputError(f"an element refers to a point that is not among its {num_points}")
        rows[start : start + len(corners), : corners.shape[1]] = corners
        start += len(corners)
    return rows


def _axes(points: NDArray, d: int) -> list[int]:
    """Check the points of the cells, and choose the coordinates along which they spread."""
    if not np.isfinite(points).all():
        raise InputError("a point of a cell has a coordinate that is NaN or infinite")
    if points.shape[1] < d:
        raise InputError(f"its cells have {d} dimensions, but its points {points.shape[1]}")
    if points.shape[1] == d:
        return list(range(d))
    extent = np.ptp(points, axis=0)
    noise = max(ROUND_OFF, 4 * np.finfo(points.dtype).eps) if points.dtype.kind == "f" else 0
    flat = np.flatnonzero(extent <= noise * np.maximum(extent.max(), np.abs(points).max(axis=0)))
    if not len(flat):
        raise InputError(
            f"it is a surface in 3D, with z from {points[:, 2].min():g} to {points[:, 2].max():g}; "
            "a 2D mesh must lie in a plane of constant x, y or z, and a 3D mesh needs volume cells"
        )
    return [axis for axis in range(3) if axis != flat[-1]]


def _merge(points: NDArray, used: NDArray[np.bool_], reach: float) -> tuple[NDArray, NDArray]:
    """Join coincident points: return which of the used ones stay, and each point's new number."""
    site = representatives(points, reach)
    kept, _ = distinct(site[used, None])
    number = np.full(len(points), len(kept))
    number[site[used][kept]] = np.arange(len(kept))
    return kept, number[site]


def _labels(blocks: Sequence[Block]) -> NDArray[np.int64]:
    each = (np.broadcast_to(block.labels, len(block.nodes)) for block in blocks)
    labels = integers(np.concatenate([np.empty(0, dtype=np.int64), *each]))
    if (labels != labels.astype(np.int32)).any():
        raise InputError(f"its label {np.abs(labels).max()} does not fit in 32 bits")
    return labels


def _names(contents: Contents, dim: int) -> dict[str, int]:
    names: dict[str, int] = {}
    for (d, label), name in contents.names.items():
        if d == dim and name and names.setdefault(name, label) != label:
            raise InputError(f"it gives the name {name!r} to both {names[name]} and {label}")
    return names


def _tags(noun: str, entities: NDArray, labels: NDArray, names: Mapping[str, int]) -> Tags:
    """Collect the set of labels of each entity, from pairs of an entity and a label."""
    size, labelled = entities.max(initial=-1) + 1, labels != UNLABELLED
    known = np.unique(labels[labelled])
    pairs = np.sort(entities[labelled] * len(known) + np.searchsorted(known, labels[labelled]))
    entities, index = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], len(known))
    counts = np.bincount(entities, minlength=size)
    sets = np.full((1 + size, counts.max(initial=0)), -1)  # Row 0 gives the empty set code 0.
    sets[1 + entities, np.arange(len(entities)) - (np.cumsum(counts) - counts)[entities]] = index
    first, codes = distinct(sets)
    table = tuple(tuple(known[row[row >= 0]].tolist()) for row in sets[first])
    return Tags(noun, codes[1:].astype(np.int32), table, names).pruned()


def _data(blocks: Sequence[Block], cell_of: NDArray, axes: list[int]) -> dict[str, NDArray]:
    """Gather the blocks' values by cell."""
    data: dict[str, NDArray[np.float64]] = {}
    count, ends = cell_of.max() + 1, np.cumsum([len(block.nodes) for block in blocks])
    for block, cells in zip(blocks, np.split(cell_of, ends[:-1]), strict=True):
        for name, values in block.data.items():
            rows = values.reshape(len(cells), -1)
            if name not in data:
                data[name] = np.full((count, rows.shape[1]), np.nan)
            given = ~np.isnan(rows).all(axis=1)
            data[name][cells[given]] = rows[given]
    return {name: _shaped(rows, axes) for name, rows in data.items()}


def _shaped(rows: NDArray, axes: list[int]) -> NDArray[np.float64]:
    """Tell scalars, vectors and tensors by their size. Files store those of 2D as if in 3D."""
    size, d = rows.shape[1], len(axes)
    if size == 9:
        return rows.reshape(-1, 3, 3)[:, axes][:, :, axes]
    if size == d * d:
        return rows.reshape(-1, d, d)
    if size == 3 and not np.nan_to_num(np.delete(rows, axes, axis=1)).any():
        return rows[:, axes]
    return rows[:, 0] if size == 1 else rows
