"""The half-edge data structure of a polygon mesh, in plain arrays, with its geometry."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain.raw import distinct

BATCH = 4096
"""Cells are worked on in batches of about this many vertices, which fit the processor's cache."""


@dataclass(frozen=True, eq=False)
class Polygons:
    """Cells that list their vertices counterclockwise, hanging nodes included.

    Each place in `vertices` also numbers a half-edge: the one from that vertex to the cell's next.

    Attributes:
        points: Coordinates, shaped (points, 2).
        vertices: The points of all cells, cell after cell.
        offsets: Where each cell begins in `vertices`, and where the last one ends.
    """

    points: NDArray[np.float64]
    vertices: NDArray[np.int64]
    offsets: NDArray[np.int64]

    @classmethod
    def from_sizes(cls, points: NDArray, vertices: NDArray, sizes: NDArray) -> Self:
        """Make the mesh whose cells have the given numbers of vertices."""
        return cls(points, vertices.astype(np.int64), np.concatenate([[0], np.cumsum(sizes)]))

    @classmethod
    def from_rows(cls, points: NDArray, rows: NDArray) -> Self:
        """Make the mesh that has one cell a row. Short rows end in -1."""
        return cls.from_sizes(points, rows[rows >= 0], (rows >= 0).sum(axis=1))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def sizes(self) -> NDArray[np.int64]:
        """The number of vertices of each cell."""
        return np.diff(self.offsets)

    @cached_property
    def cell(self) -> NDArray[np.int64]:
        """The cell of each half-edge."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def following(self) -> NDArray[np.int64]:
        """The half-edge that begins where each one ends."""
        following = np.arange(1, len(self.vertices) + 1)
        following[self.offsets[1:] - 1] = self.offsets[:-1]
        return following

    @cached_property
    def preceding(self) -> NDArray[np.int64]:
        """The half-edge that ends where each one begins."""
        return np.argsort(self.following, stable=True)

    @cached_property
    def ends(self) -> NDArray[np.int64]:
        """The first and the second point of each half-edge."""
        return np.column_stack([self.vertices, self.vertices[self.following]])

    @cached_property
    def _edges(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        return distinct(np.sort(self.ends, axis=1))

    @property
    def leading(self) -> NDArray[np.intp]:
        """The first half-edge of each edge, which gives the edge its direction."""
        return self._edges[0]

    @property
    def edge(self) -> NDArray[np.intp]:
        """The edge of each half-edge."""
        return self._edges[1]

    @cached_property
    def twin(self) -> NDArray[np.int64]:
        """The other half of each half-edge; on the boundary, itself."""
        numbers = np.arange(len(self.vertices))
        last = np.zeros_like(self.leading)
        np.maximum.at(last, self.edge, numbers)
        # The sum of an edge's two halves, less one of them, is the other.
        return (self.leading + last)[self.edge] - numbers

    @cached_property
    def vectors(self) -> NDArray[np.float64]:
        """The vector along each half-edge."""
        return self.points[self.ends[:, 1]] - self.points[self.vertices]

    @cached_property
    def lengths(self) -> NDArray[np.float64]:
        """The length of each half-edge."""
        return np.hypot(*self.vectors.T)

    @cached_property
    def areas(self) -> NDArray[np.float64]:
        """The area of each cell by the shoelace formula; negative if its vertices run clockwise."""
        return self.sum_by_cell(cross(self._spokes, self.vectors)) / 2

    @cached_property
    def centroids(self) -> NDArray[np.float64]:
        """The centre of area of each cell."""
        moments = cross(self._spokes, self.vectors)[:, None] * (2 * self._spokes + self.vectors)
        first = self.points[self.vertices[self.offsets[:-1]]]
        return first + self.sum_by_cell(moments) / (6 * self.areas[:, None])

    @property
    def _spokes(self) -> NDArray[np.float64]:
        """Each vertex as seen from its cell's first, which keeps far cells from losing digits."""
        return self.points[self.vertices] - self.points[self.vertices[self.offsets[self.cell]]]

    def sum_by_cell(self, values: NDArray) -> NDArray:
        """Sum, in each cell, values that belong to half-edges."""
        return np.add.reduceat(values, self.offsets[:-1])

    def batches(self, chosen: NDArray[np.bool_] | bool = True) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield cells of one size at a time, and their half-edges shaped (cells, size)."""
        for size in np.unique(self.sizes):
            alike = np.flatnonzero((self.sizes == size) & chosen)
            step = -(-BATCH // size)
            for start in range(0, len(alike), step):
                cells = alike[start : start + step]
                yield cells, self.offsets[cells, None] + np.arange(size)

    def with_vertices(self, half_edges: NDArray, new: NDArray) -> tuple["Polygons", NDArray]:
        """Put some of the points into half-edges, as vertices.

        Returns:
            The mesh, and for each of its half-edges the present one that it is a piece of.
        """
        parents = np.concatenate([np.arange(len(self.vertices)), half_edges])
        vertices = np.concatenate([self.vertices, new])
        distance = np.hypot(*(self.points[vertices] - self.points[self.vertices[parents]]).T)
        order = np.lexsort((distance, parents))  # By half-edge, and along each from its start.
        sizes = np.bincount(self.cell[parents])
        return Polygons.from_sizes(self.points, vertices[order], sizes), parents[order]


def cross(a: NDArray, b: NDArray) -> NDArray[np.float64]:
    """Return the cross products of plane vectors, which run along the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def dot(a: NDArray, b: NDArray) -> NDArray[np.float64]:
    """Return the dot products of plane vectors, which run along the last axis."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]
