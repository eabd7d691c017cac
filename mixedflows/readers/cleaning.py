"""From what a file lists to a clean mesh. Every format passes through here."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mixedflows.data.grid import no_data_markers
from mixedflows.domain import limits
from mixedflows.domain.points import MERGING_RTOL, merging_reach, representatives
from mixedflows.domain.raw import RawMesh, distinct
from mixedflows.domain.tags import UNLABELLED, Tags
from mixedflows.exceptions import InputError
from mixedflows.readers.collapsed import without_collapsed
from mixedflows.readers.contents import KINDS, Contents, ElementBlock
from mixedflows.readers.second_order import edge_shifts, straightening_notes
from mixedflows.readers.tensors import in_section
from mixedflows.readers.text import integers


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
    cell_blocks = [block for block in blocks if block.dim == d]
    facet_blocks = [block for block in blocks if block.dim == d - 1]
    cells = stacked_corners(cell_blocks, len(contents.points))
    facets = stacked_corners(facet_blocks, len(contents.points))
    notes = list(contents.notes)

    used = _used(cells, len(contents.points))
    axes = _axes(contents.points[used], d)
    if axes[-1] >= d:
        first_axis = "xyz"[axes[0]]
        notes.append(f"it lies in the {first_axis}-z plane, so x[0] is {first_axis} and x[1] is z")
    site = np.arange(len(contents.points))
    if merge_points:
        reach = merging_reach(merge_points, contents.points[used][:, axes].astype(np.float64))
        site = representatives(contents.points, reach)

    # Simplices collapse only where points are merged.
    if cells.shape[1] > d + 1 or (site != np.arange(len(site))).any():
        cell_blocks, collapsed = without_collapsed(cell_blocks, site)
        if not cell_blocks:
            raise InputError("none of its cells has a volume: their corners coincide")
        if collapsed:
            notes.append(f"{collapsed} cells have no thickness, and were left out")
            cells = stacked_corners(cell_blocks, len(site))
            used = _used(cells, len(site))
        facet_blocks, _ = without_collapsed(facet_blocks, site)
        facets = stacked_corners(facet_blocks, len(site))

    kept, number = _merge(site, used)
    if doubled := used.sum() - len(kept):
        notes.append(
            f"{doubled} doubled points were merged, which joins the cells at them; "
            "pass merge_points=False to keep a slit open"
        )
    points = contents.points[kept][:, axes].astype(np.float64, order="C")
    renumbering = np.append(number, -1)  # The padding -1 picks the last entry, and stays -1.
    cells = renumbering[cells]
    facets = renumbering[facets]

    # An element is listed once for each of its groups: its sorted corners identify it.
    first, cell_of = distinct(np.sort(cells, axis=1))
    limits.check_cells(len(first), d)
    cells = cells[first]
    regions = _tags("region", cell_of, stacked_labels(cell_blocks), _names(contents, d))

    labels = stacked_labels(facet_blocks)
    facets = facets[labels != UNLABELLED]
    labels = labels[labels != UNLABELLED]
    attached = (facets < len(points)).all(axis=1)
    if not attached.all():
        notes.append(stray_facets(np.unique(labels[~attached]).tolist()))
    first, facet_of = distinct(np.sort(facets[attached], axis=1))
    parts = _tags("part", facet_of, labels[attached], _names(contents, d - 1))
    facets = facets[attached][first] if len(first) else np.empty((0, d), dtype=np.int64)

    data = _data(cell_blocks, cell_of, axes)
    notes += _marker_notes(data)
    shifts = edge_shifts(replace(contents, blocks=cell_blocks), axes, number)
    notes += straightening_notes(cell_blocks)
    return RawMesh(points, cells, regions, facets, parts, data, tuple(notes), shifts)


def stray_facets(labels: list[int]) -> str:
    """Word the note on labelled elements that the mesh does not follow."""
    return f"elements with the labels {labels} are not sides of any cell, and were left out"


def stacked_corners(blocks: Sequence[ElementBlock], num_points: int) -> NDArray[np.int64]:
    """Stack the corners of some blocks, padded to one width."""
    width = max((block.corners.shape[1] for block in blocks), default=0)
    rows = np.full((sum(len(block.nodes) for block in blocks), width), -1)
    start = 0
    for block in blocks:
        corners = integers(block.corners)
        least = KINDS[block.kind][1] or 3
        if corners.shape[1] < least:
            raise InputError(f"it has a {block.kind} with {corners.shape[1]} corners")
        if corners[:, :least].min() < 0 or corners.max() >= num_points:
            raise InputError(f"an element refers to a point that is not among its {num_points}")
        rows[start : start + len(corners), : corners.shape[1]] = corners
        start += len(corners)
    return rows


def _axes(points: NDArray, d: int) -> list[int]:
    """Check the points of the cells, and choose the coordinates that vary among them."""
    if not np.isfinite(points).all():
        raise InputError("a point of a cell has a coordinate that is NaN or infinite")
    if points.shape[1] < d:
        raise InputError(f"its cells have {d} dimensions, but its points {points.shape[1]}")
    if points.shape[1] == d:
        return list(range(d))
    extent = np.ptp(points, axis=0)
    noise = max(MERGING_RTOL, 4 * np.finfo(points.dtype).eps) if points.dtype.kind == "f" else 0
    scale = np.maximum(extent.max(), np.abs(points).max(axis=0))
    flat = np.flatnonzero(extent <= noise * scale)
    if not len(flat):
        raise InputError(
            f"it is a surface in 3D, with z from {points[:, 2].min():g} to {points[:, 2].max():g}; "
            "a 2D mesh must lie in a plane of constant x, y or z, and a 3D mesh needs volume "
            "cells, with which a mesher such as Gmsh fills a closed surface"
        )
    return [axis for axis in range(3) if axis != flat[-1]]


def _used(cells: NDArray, num_points: int) -> NDArray[np.bool_]:
    used = np.zeros(num_points + 1, dtype=bool)  # The last entry takes the padding.
    used[cells] = True
    return used[:-1]


def _merge(site: NDArray, used: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
    """Keep one used point at each site. Return those, and each point's number among them."""
    first, _ = distinct(site[used, None])
    kept = np.flatnonzero(used)[first]
    number = np.full(len(site), len(kept))  # Past the end: in no cell.
    number[site[kept]] = np.arange(len(kept))
    return kept, number[site]


def stacked_labels(blocks: Sequence[ElementBlock]) -> NDArray[np.int64]:
    """List the label of each element of some blocks."""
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
    size = entities.max(initial=-1) + 1
    labelled = labels != UNLABELLED
    known = np.unique(labels[labelled])
    # Pack each pair into one integer, so that one sort orders them and shows the repeats.
    pairs = np.sort(entities[labelled] * len(known) + np.searchsorted(known, labels[labelled]))
    entities, index = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], len(known))
    counts = np.bincount(entities, minlength=size)
    sets = np.full((1 + size, counts.max(initial=0)), -1)  # Row 0 gives the empty set code 0.
    starts = np.cumsum(counts) - counts
    columns = np.arange(len(entities)) - starts[entities]  # Counts each entity's labels from 0.
    sets[1 + entities, columns] = index
    first, codes = distinct(sets)
    table = tuple(tuple(known[row[row >= 0]].tolist()) for row in sets[first])
    return Tags(noun, codes[1:].astype(np.int32), table, names).pruned()


def _data(blocks: Sequence[ElementBlock], cell_of: NDArray, axes: list[int]) -> dict[str, NDArray]:
    """Gather the blocks' values by cell."""
    data: dict[str, NDArray[np.float64]] = {}
    count = cell_of.max() + 1
    ends = np.cumsum([len(block.nodes) for block in blocks])
    for block, cells in zip(blocks, np.split(cell_of, ends[:-1]), strict=True):
        for name, values in block.data.items():
            rows = values.reshape(len(cells), -1)
            if name not in data:
                data[name] = np.full((count, rows.shape[1]), np.nan)
            given = ~np.isnan(rows).all(axis=1)
            data[name][cells[given]] = rows[given]
    return {name: _shaped(rows, axes) for name, rows in data.items()}


def _marker_notes(data: Mapping[str, NDArray]) -> Iterator[str]:
    """Tell of numbers that a file has put where it has no value."""
    for name, values in data.items():
        if len(markers := no_data_markers(values)):
            yield (
                f"its array {name!r} holds {markers[0]:g} in {len(markers)} of its values. If that "
                "stands for no data, leave those cells out; as it is, it is taken for a value"
            )


def _shaped(rows: NDArray, axes: list[int]) -> NDArray[np.float64]:
    """Tell scalars, vectors and tensors by their size. Files store those of 2D as if in 3D."""
    size = rows.shape[1]
    d = len(axes)
    if size == 9:
        return rows.reshape(-1, 3, 3)[:, axes][:, :, axes]
    if size == 6:
        return in_section(rows, axes)
    if size == d * d:
        return rows.reshape(-1, d, d)
    if size == 3 and not np.nan_to_num(np.delete(rows, axes, axis=1)).any():
        return rows[:, axes]
    return rows[:, 0] if size == 1 else rows
