"""What a file lists, and how that becomes a clean mesh. Every format passes through here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixedflows.domain.pieces import components
from mixedflows.domain.raw import RawMesh, distinct
from mixedflows.domain.tags import UNLABELLED, Tags
from mixedflows.exceptions import InputError
from mixedflows.readers.text import integers

KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, 0),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
"""The dimension and the number of corners of each kind of element, by meshio's names."""

ROUND_OFF = 1e-11
"""Lengths below this share of the mesh's size count as zero."""


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one kind. An element that is in several groups is listed once for each.

    Attributes:
        kind: One of `KINDS`.
        nodes: Rows of the points, corners first. Only a polygon's row may end in -1.
        labels: A label for each element, or one for all.
        data: Named values, with one row for each element.
    """

    kind: str
    nodes: NDArray
    labels: NDArray | int = UNLABELLED
    data: Mapping[str, NDArray] = field(default_factory=dict)

    @property
    def corners(self) -> NDArray:
        """The nodes without those of higher order."""
        return self.nodes[:, : KINDS[self.kind][1] or None]


@dataclass(frozen=True, eq=False)
class Contents:
    """The points and elements of a file, with the names of its (dimension, label) pairs."""

    points: NDArray
    blocks: Sequence[Block]
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def clean(contents: Contents, *, merge_points: bool) -> RawMesh:
    """Keep the elements of the two highest dimensions, each once, and the points of the cells."""
    blocks = [block for block in contents.blocks if len(block.nodes)]
    d = max((KINDS[block.kind][0] for block in blocks), default=0)
    if d < 2:
        raise InputError(
            "it holds no cells of two or three dimensions (once there is a physical group, Gmsh "
            "saves only the elements in one: add a Physical Surface or Volume)"
        )
    inner, outer = ([b for b in blocks if KINDS[b.kind][0] == dim] for dim in (d, d - 1))
    cells, facets = _corners(inner, len(contents.points)), _corners(outer, len(contents.points))
    notes = list(contents.notes)
    if curved := sum(len(b.nodes) for b in inner if b.nodes.shape != b.corners.shape):
        notes.append(
            f"{curved} cells of higher order were made straight-sided; "
            "with_shape lets refinement follow a curved part"
        )

    used = np.zeros(len(contents.points) + 1, dtype=bool)  # The last entry takes the padding.
    used[cells] = True
    used = used[:-1]
    points = _coordinates(contents.points[used], d)
    number = np.where(used, np.cumsum(used) - 1, len(points))  # Past the end: in no cell.
    if merge_points:
        kept, number = _merge(contents.points, used)
        if doubled := len(points) - len(kept):
            notes.append(
                f"{doubled} doubled points were merged, which joins the cells at them; "
                "pass merge_points=False to keep a slit open"
            )
        points = points[kept]
    cells, facets = (np.append(number, -1)[rows] for rows in (cells, facets))

    first, cell_of = distinct(np.sort(cells, axis=1))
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
    return RawMesh(points, cells, regions, facets, parts, _data(inner, cell_of, d), tuple(notes))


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


def _coordinates(points: NDArray, d: int) -> NDArray[np.float64]:
    """Check the points of the cells, and drop the z of a flat mesh."""
    if not np.isfinite(points).all():
        raise InputError("a point of a cell has a coordinate that is NaN or infinite")
    if points.shape[1] < d:
        raise InputError(f"its cells have {d} dimensions, but its points {points.shape[1]}")
    extent = np.ptp(points, axis=0)
    noise = max(ROUND_OFF, 4 * np.finfo(points.dtype).eps) if points.dtype.kind == "f" else 0
    if (extent[d:] > noise * max(extent.max(), np.abs(points[:, d:]).max(initial=0))).any():
        raise InputError(
            f"it is a surface in 3D, with z from {points[:, 2].min():g} to {points[:, 2].max():g}; "
            "a 2D mesh must lie in a plane z = constant, and a 3D mesh needs volume cells"
        )
    return points[:, :d].astype(np.float64)


def _merge(points: NDArray, used: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
    """Join coincident points: return which of the used ones stay, and each point's new number."""
    reach = ROUND_OFF * np.ptp(points[used], axis=0).max()
    # Only points that are close along some skew direction need the search in space.
    height = points @ np.array([1, np.e, np.pi])[: points.shape[1]] / 5
    order = np.argsort(height)
    close = np.flatnonzero(np.diff(height[order]) <= reach)
    suspects = np.union1d(order[close], order[close + 1])
    pairs = KDTree(points[suspects]).query_pairs(reach, output_type="ndarray")
    count, site = components(suspects[pairs], len(points))
    kept, _ = distinct(site[used, None])
    number = np.full(count, len(kept))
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


def _data(blocks: Sequence[Block], cell_of: NDArray, d: int) -> dict[str, NDArray[np.float64]]:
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
    return {name: _shaped(rows, d) for name, rows in data.items()}


def _shaped(rows: NDArray, d: int) -> NDArray[np.float64]:
    """Tell scalars, vectors and tensors by their size. Files store those of 2D as if in 3D."""
    size = rows.shape[1]
    if size in {d * d, 9}:
        return rows.reshape(len(rows), *2 * [round(size**0.5)])[:, :d, :d]
    if size == 3 and not np.nan_to_num(rows[:, d:]).any():
        return rows[:, :d]
    return rows[:, 0] if size == 1 else rows
