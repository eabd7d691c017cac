"""Midpoint refinement of polygons, with at most one hanging node on a side (1-irregular meshes).

A side runs from one true corner to the next, past any hanging nodes. A convex cell is split by
joining its centroid to the middle of each side, so n corners give n quadrilaterals. A cell that is
not convex is cut into triangles, which are.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mixedflows.polygons.checks import ON_EDGE
from mixedflows.polygons.half_edges import Polygons, cross
from mixedflows.polygons.triangulation import cut

CENTRAL = 0.15
"""A hanging node serves as the middle of a side if it is off by less than this fraction of it."""


def refine(polygons: Polygons, marked: NDArray[np.bool_]) -> tuple[Polygons, NDArray, NDArray]:
    """Split the flagged cells, and all that would be left with two hanging nodes on one side.

    Returns:
        The finer mesh, the parent of each cell, and that of each half-edge or -1 if it has none.
    """
    sides = _Sides(polygons)
    marked, bisected = sides.close(marked)
    midpoints = polygons.points[polygons.ends[polygons.leading[bisected]]].mean(axis=1)
    points = np.concatenate([polygons.points, midpoints])
    halved = np.flatnonzero(bisected[polygons.edge])
    midpoint_numbers = len(polygons.points) + np.cumsum(bisected) - 1
    new = midpoint_numbers[polygons.edge[halved]]
    divided, origin = replace(polygons, points=points).with_vertices(halved, new)

    # A side's middle is the start of its central half-edge, or the vertex that follows that.
    fanned = marked & sides.convex
    middles = np.searchsorted(origin, sides.central) + sides.unsplit
    chosen = fanned[polygons.cell[sides.central]]
    pieces = [
        _whole(divided, ~marked),
        _fans(divided, middles[chosen]),
        _triangles(divided, marked & ~fanned),
    ]
    places, sizes = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    ends = np.cumsum(sizes)
    parents = divided.cell[places[ends - sizes]]
    centres = len(points) + np.cumsum(fanned) - 1
    vertices = np.where(places < 0, np.repeat(centres[parents], sizes), divided.vertices[places])
    points = np.concatenate([points, polygons.centroids[fanned]])
    fine = Polygons.from_sizes(points, vertices, sizes)
    # A half-edge lies on one of the parent's if its ends follow each other there too.
    inherited = (places >= 0) & (divided.following[places] == places[fine.following])
    return fine, parents, np.where(inherited, origin[places], -1)


class _Sides:
    """The sides of all cells, numbered cell after cell and counterclockwise.

    Attributes:
        convex: Flags the convex cells.
        side: The side of each half-edge.
        central: For each side, the half-edge that begins at its middle, or else holds the middle.
        unsplit: Flags the sides that have no vertex at their middle.
    """

    def __init__(self, polygons: Polygons) -> None:
        self.polygons = p = polygons
        # The sine of the angle by which the boundary turns at each vertex.
        turn = cross(p.vectors[p.preceding], p.vectors) / (p.lengths[p.preceding] * p.lengths)
        noise = 1e-14 * np.abs(p.points[p.vertices]).max(axis=1)
        straight = np.abs(turn) < ON_EDGE + noise / np.minimum(p.lengths, p.lengths[p.preceding])
        self.convex = p.sum_by_cell((turn < 0) & ~straight) == 0

        corners = np.flatnonzero(~straight)
        self.side = np.cumsum(~straight) - 1
        # The half-edges before a cell's first corner belong to its last side.
        wrapped = (self.side < 0) | (p.cell[corners[self.side]] != p.cell)
        self.side[wrapped] = self.side[p.offsets[p.cell[wrapped] + 1] - 1]

        length = np.bincount(self.side, p.lengths)[self.side]
        offset = p.points[p.vertices] - p.points[p.vertices[corners[self.side]]]
        # Where each half-edge begins along its side, from -1/2 to 1/2.
        begins = np.hypot(*offset.T) / length - 0.5
        holds_middle = (begins < 0) & (begins + p.lengths / length > 0)
        # Rank a side's half-edges: those that begin near the middle, the one that holds it, others.
        ranking = np.where(np.abs(begins) < CENTRAL, np.abs(begins), 2 - holds_middle)
        order = np.lexsort((ranking, self.side))
        self.central = order[np.searchsorted(self.side[order], np.arange(len(corners)))]
        self.unsplit = ranking[self.central] >= CENTRAL

    def close(self, marked: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Mark cells until no side gets a second hanging node. Flag them, and the halved edges."""
        p = self.polygons
        cell = self.polygons.cell[self.central]
        hanging = np.bincount(self.side) - 1
        while True:
            bisected = np.zeros(len(p.leading), dtype=bool)
            to_split = self.unsplit & (marked & self.convex)[cell]
            bisected[p.edge[self.central[to_split]]] = True
            added = np.bincount(self.side, bisected[p.edge])
            crowded = np.bincount(cell, (added > 0) & (hanging + added > 1)) > 0
            if marked[crowded].all():
                return marked, bisected
            marked = marked | crowded


# Each of these lists some new cells: their places in `vertices`, and their sizes.


def _whole(polygons: Polygons, kept: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
    return np.flatnonzero(kept[polygons.cell]), polygons.sizes[kept]


def _fans(polygons: Polygons, middles: NDArray) -> tuple[NDArray, NDArray]:
    """Go along the boundary from each middle to the next, and then to the centroid, given as -1."""
    middles = np.sort(middles)
    cell = polygons.cell[middles]
    last = cell != np.append(cell[1:], -1)
    # The next middle of the same cell: after its last comes its first.
    targets = np.where(last, middles[np.searchsorted(cell, cell)], np.roll(middles, -1))
    sizes = (targets - middles) % polygons.sizes[cell] + 2
    ends = np.cumsum(sizes)
    cell = np.repeat(cell, sizes)
    # Count on from each middle, and wrap round at the end of the cell.
    places = np.arange(sizes.sum()) + np.repeat(middles - (ends - sizes), sizes)
    places = polygons.offsets[cell] + (places - polygons.offsets[cell]) % polygons.sizes[cell]
    places[ends - 1] = -1
    return places, sizes


def _triangles(polygons: Polygons, chosen: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
    places, sizes = _whole(polygons, chosen)
    triangles = cut(Polygons.from_sizes(polygons.points, polygons.vertices[places], sizes))
    return places[triangles.ravel()], np.full(len(triangles), 3)
