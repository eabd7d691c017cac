"""From the cells that a user gave to a valid mesh of polygons."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from mixedflows.domain import limits
from mixedflows.domain.points import merged
from mixedflows.domain.raw import distinct
from mixedflows.exceptions import InputError
from mixedflows.polygons.half_edges import Polygons, cross, dot

ZERO_DISTANCE = 1e-12
"""Distances below this fraction of a cell's size count as zero."""

ON_EDGE = 1e-6
"""A point lies on an edge if it is off by less than this fraction of the edge's length."""

BYTES_PER_PAIR = 64
"""The memory that comparing an edge with a vertex takes."""


def from_lists(
    points: ArrayLike, cells: Iterable[ArrayLike], merge_points: bool | float | None
) -> Polygons:
    """Read coordinates, and for each cell its point numbers."""
    try:
        x = np.array(points, dtype=float)
        rows = [np.asarray(cell, float) for cell in cells]
    except (TypeError, ValueError) as error:
        raise InputError(f"points and cells must be lists of rows of numbers: {error}") from None
    if x.shape[1:] != (2,) or not np.isfinite(x).all():
        raise InputError(f"points must be finite and shaped (n, 2); they are shaped {x.shape}")
    if not rows:
        raise InputError("a PolygonMesh needs at least one cell")
    _refuse([row.ndim != 1 or len(row) < 3 for row in rows], "needs at least 3 vertices")
    vertices = np.concatenate(rows)
    sizes = np.array([*map(len, rows)])
    unknown = ~np.isin(vertices, np.arange(len(x)))
    starts = np.cumsum(sizes) - sizes
    _refuse(np.add.reduceat(unknown, starts), f"must hold point numbers from 0 to {len(x) - 1}")
    return Polygons.from_sizes(x, merged(x, vertices.astype(np.int64), merge_points), sizes)


def validate(polygons: Polygons) -> tuple[Polygons, NDArray]:
    """Refuse cells that are no simple polygons, turn all counterclockwise, and join them.

    Returns:
        The mesh, and for each of its half-edges the given one that it lies on.
    """
    limits.check_polygons(len(polygons))
    _check_simple(polygons)
    here = np.arange(len(polygons.vertices))
    cell = polygons.cell
    # The place of each vertex if its cell is listed backwards.
    mirrored = polygons.offsets[cell] + polygons.offsets[cell + 1] - 1 - here
    clockwise = polygons.areas[cell] < 0
    origin = np.where(clockwise, polygons.preceding[mirrored], here)
    vertices = polygons.vertices[np.where(clockwise, mirrored, here)]
    turned = Polygons(polygons.points, vertices, polygons.offsets)
    _check_overlap(turned)
    joined, parents = turned.with_vertices(*_hanging_nodes(turned))
    _check_overlap(joined)
    return joined, origin[parents]


def _refuse(bad: ArrayLike, why: str) -> None:
    if len(cells := np.flatnonzero(bad)):
        others = f" ({len(cells)} cells have this fault)" if len(cells) > 1 else ""
        raise InputError(f"cell {cells[0]} {why}{others}")


def _check_simple(polygons: Polygons) -> None:
    """Compare every edge of a cell with every vertex of it."""
    most = int(polygons.sizes.max())
    limits.check_memory(BYTES_PER_PAIR * most**2, f"a cell of {most} vertices")
    crossing, touching = np.zeros((2, len(polygons)), dtype=bool)
    perimeter = polygons.sum_by_cell(polygons.lengths)
    for cells, half_edges in polygons.batches():
        x = polygons.points[polygons.vertices[half_edges]]
        n = half_edges.shape[1]
        # The axes are (cell, edge, vertex). An offset runs from the edge's start to the vertex.
        edge = polygons.vectors[half_edges, None]
        offset = x[:, None] - x[:, :, None]
        length = polygons.lengths[half_edges, None]
        slack = ZERO_DISTANCE * perimeter[cells, None, None] * length
        height = cross(edge, offset)
        along = dot(edge, offset)
        side = np.sign(height) * (np.abs(height) > slack)
        # Two edges cross if each has its ends on either side of the other's line.
        straddled = side * np.roll(side, -1, axis=2) < 0
        crossing[cells] = (straddled & straddled.transpose(0, 2, 1)).any(axis=(1, 2))
        foreign = (np.arange(n) - np.arange(n)[:, None]) % n > 1  # Not an end of the edge.
        on_edge = (side == 0) & (along >= -slack) & (along <= length**2 + slack)
        touching[cells] = (on_edge & foreign).any(axis=(1, 2))
    _refuse(crossing, "intersects itself")
    _refuse(np.abs(polygons.areas) <= ZERO_DISTANCE * perimeter**2, "has no area")
    _refuse(touching, "intersects itself: a vertex is repeated, or lies on another edge")


def _check_overlap(polygons: Polygons) -> None:
    """Refuse two cells on the same side of an edge."""
    first, number = distinct(polygons.ends)
    if len(again := np.flatnonzero(first[number] != np.arange(len(number)))):
        one, other = polygons.cell[[first[number[again[0]]], again[0]]]
        raise InputError(f"cells {one} and {other} overlap")


def _hanging_nodes(polygons: Polygons) -> tuple[NDArray, NDArray]:
    """Find the half-edges that pass by a neighbour's vertex without listing it, and the vertex."""
    free = np.flatnonzero(polygons.twin == np.arange(len(polygons.twin)))
    nodes = np.unique(polygons.vertices[free])
    x = polygons.points
    near = KDTree(x[nodes]).query_ball_point(
        x[polygons.ends[free]].mean(axis=1), polygons.lengths[free] / 2
    )
    half_edges = np.repeat(free, [*map(len, near)])
    nodes = nodes[np.fromiter(chain.from_iterable(near), dtype=int)]
    edge = polygons.vectors[half_edges] / polygons.lengths[half_edges, None] ** 2
    offset = x[nodes] - x[polygons.vertices[half_edges]]
    inside = np.abs(dot(edge, offset) - 0.5) < 0.5 - ON_EDGE
    hanging = inside & (np.abs(cross(edge, offset)) < ON_EDGE)
    return half_edges[hanging], nodes[hanging]
