"""Polyhedra, given by their faces, as cells of the usual kinds.

A brick or a triangular prism is recognised as one. A prism over a larger polygon is cut into
triangular ones about its axis. Any other polyhedron is the cone over its faces from its centre,
which must see them all. A face of over four corners becomes a fan about its own centre, in both of
its cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain.raw import distinct
from mixedflows.exceptions import InputError

type Pieces = tuple[str, NDArray, NDArray]
"""A kind of cell, the polyhedron that each such cell comes from, and their nodes."""

_DAMAGED = "the faces of a polyhedron are cut off or damaged"


@dataclass(frozen=True, eq=False)
class Polyhedra:
    """Polyhedra, with their faces one after the other.

    Attributes:
        counts: How many faces each polyhedron has.
        sizes: How many corners each face has.
        nodes: The corners, in order around each face.
    """

    counts: NDArray
    sizes: NDArray
    nodes: NDArray

    @classmethod
    def from_stream(cls, stream: NDArray, lengths: NDArray) -> Self:
        """Read VTK's records: a count of faces, and then the size and the corners of each."""
        starts = _starts(lengths)
        counts = stream[starts]
        if lengths.sum() != len(stream) or ((counts < 4) | (counts > lengths)).any():
            raise InputError(_DAMAGED)
        first_face = _starts(counts)
        heads = np.empty(counts.sum(), dtype=np.int64)  # Where the size of each face stands.
        position = starts + 1
        for i in range(counts.max()):  # All records advance together, by one face.
            going = np.flatnonzero(counts > i)
            heads[first_face[going] + i] = position[going]
            position[going] += 1 + stream[position[going]]
        if (position != starts + lengths).any():
            raise InputError(_DAMAGED)
        return cls(counts, stream[heads], stream[_ranges(heads + 1, stream[heads])])

    @classmethod
    def from_faces(cls, counts: NDArray, faces: NDArray, ends: NDArray, nodes: NDArray) -> Self:
        """Look up the `faces` of polyhedra, whose corners stop at some `ends` among `nodes`."""
        sizes = np.diff(ends, prepend=0)[faces]
        if counts.sum() != len(faces) or (counts < 4).any() or sizes.max() > len(nodes):
            raise InputError(_DAMAGED)
        return cls(counts, sizes, nodes[_ranges(ends[faces] - sizes, sizes)])

    def cut(self, points: NDArray) -> tuple[NDArray, list[Pieces]]:
        """Return the points, followed by any new ones, and the cells on them."""
        if (self.sizes < 3).any() or self.nodes.min() < 0 or self.nodes.max() >= len(points):
            raise InputError(_DAMAGED)
        points, centres = self._face_centres(points)
        pieces: list[Pieces] = []
        others = np.ones(len(self.counts), dtype=bool)
        for count in np.unique(self.counts[self.counts > 4]).tolist():
            pieces.append(self._prisms(count - 2, centres))
            others[pieces[-1][1]] = False
        if others.any():
            owner = np.arange(len(others)).repeat(self.counts).repeat(self.sizes)
            sums = np.column_stack([np.bincount(owner, x) for x in points[self.nodes].T])
            apex = len(points) + np.cumsum(others) - 1
            points = np.vstack([points, (sums / np.bincount(owner)[:, None])[others]])
            pieces += self._cones(others, apex, centres)
        return points, [found for found in pieces if len(found[1])]

    def _corners(self, faces: NDArray, size: int) -> NDArray:
        """Return the corners of some faces of one size, along a new last axis."""
        return self.nodes[_starts(self.sizes)[faces, None] + np.arange(size)]

    def _face_centres(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Add a point to each face of over four corners. Return the points, and its number."""
        centres = np.full(len(self.sizes), -1)
        for size in np.unique(self.sizes[self.sizes > 4]).tolist():
            faces = np.flatnonzero(self.sizes == size)
            corners = self._corners(faces, size)
            first, number = distinct(np.sort(corners, axis=1))
            centres[faces] = len(points) + number
            # Sorted, the terms give the same sum in two cells that each have points of their own.
            added = np.sort(points[corners[first]], axis=1).mean(axis=1, dtype=np.float64)
            points = np.vstack([points, added])
        return points, centres

    def _prisms(self, n: int, centres: NDArray) -> Pieces:
        """Find the prisms over polygons of n corners: two such faces, and n quadrilaterals."""
        cells = np.flatnonzero(self.counts == n + 2)
        faces = _starts(self.counts)[cells, None] + np.arange(n + 2)
        # Put each cell's faces of n corners first.
        order = np.argsort(self.sizes[faces] != n, axis=1, stable=True)
        faces = np.take_along_axis(faces, order, axis=1)
        fitting = (self.sizes[faces] == [n, n, *n * [4]]).all(axis=1)
        cells = cells[fitting]
        faces = faces[fitting]
        base = self._corners(faces[:, 0], n)

        # A brick's top may be any face but the first. It does no harm, as it is off the base.
        rings = self._corners(faces[:, 1 if n == 4 else 2 :], 4)
        previous = np.roll(rings, 1, axis=2)
        shape = len(cells), 8 * rings.shape[1]  # Every edge of these faces, in both directions.
        lower = np.hstack([rings, previous]).reshape(shape)
        upper = np.hstack([previous, rings]).reshape(shape)
        rising = (upper[..., None] != base[:, None]).all(axis=2)
        above = rising[:, None] & (lower[:, None] == base[..., None])  # (cells, n, edges)
        top = np.take_along_axis(upper, above.argmax(axis=2), axis=1)
        # In a prism, one edge rises from each corner of the base, and lies in two faces.
        prism = (above.sum(axis=2) == 2).all(axis=1) & np.diff(np.sort(top, axis=1)).all(axis=1)

        if n <= 4:
            return "wedge" if n == 3 else "hexahedron", cells[prism], np.hstack([base, top])[prism]
        halves = [fans(ring[prism], centres[faces[prism, i]]) for i, ring in enumerate([base, top])]
        return "wedge", cells[prism].repeat(n), np.hstack(halves)

    def _cones(self, chosen: NDArray, apex: NDArray, centres: NDArray) -> Iterator[Pieces]:
        """Join the faces of some polyhedra to the apex of each."""
        owner = np.arange(len(chosen)).repeat(self.counts)
        for size in np.unique(self.sizes[chosen[owner]]).tolist():
            faces = np.flatnonzero(chosen[owner] & (self.sizes == size))
            bases = self._corners(faces, size)
            cells = owner[faces]
            if size > 4:
                bases = fans(bases, centres[faces])
                cells = cells.repeat(size)
            yield "pyramid" if size == 4 else "tetra", cells, np.column_stack([bases, apex[cells]])


def fans(polygons: NDArray, centres: NDArray) -> NDArray:
    """Cut polygons of one size into a triangle for each edge."""
    corners = np.broadcast_arrays(centres[:, None], polygons, np.roll(polygons, -1, axis=1))
    return np.stack(corners, axis=-1).reshape(-1, 3)


def _starts(lengths: NDArray) -> NDArray:
    return np.cumsum(lengths) - lengths


def _ranges(starts: NDArray, lengths: NDArray) -> NDArray:
    """Join the ranges of integers that have some starts and lengths."""
    return np.arange(lengths.sum()) + np.repeat(starts - _starts(lengths), lengths)
