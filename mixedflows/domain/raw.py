"""A whole mesh as plain arrays on one rank, between a file and a domain."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain.symmetry import Symmetry
from mixedflows.domain.tags import Tags


@dataclass(frozen=True, eq=False)
class Shifts:
    """What makes straight cells into ones of second order. Nodes that are not listed stay.

    Attributes:
        nodes: The two ends of an edge for its midpoint, or a vertex twice for itself.
        values: The vector by which each of these moves.
    """

    nodes: NDArray[np.int64]
    values: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class RawMesh:
    """A mesh of cells of any shape.

    The number of corners tells a cell's kind: in 2D a triangle, a quadrilateral or a polygon; in
    3D a tetrahedron (4), a pyramid (5), a prism (6) or a hexahedron (8), in VTK's order.

    Attributes:
        points: Coordinates, shaped (points, d) with d = 2 or 3. Each is a corner of some cell.
        cells: The corners of each cell, in either orientation. Short rows end in -1.
        regions: The groups of the cells, with one code for each row of `cells`.
        facets: The corners of the facets that are in a group, padded likewise.
        parts: Their groups, with one code for each row of `facets`.
        cell_data: Named values, with one row for each cell; NaN where the file gives none.
        notes: What was changed on the way from the file, for the user to be warned of.
        shifts: What curves the cells, if they are of second order.
        symmetry: Its periods or its axis, if it has any.
    """

    points: NDArray[np.float64]
    cells: NDArray[np.int64]
    regions: Tags
    facets: NDArray[np.int64]
    parts: Tags
    cell_data: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    shifts: Shifts | None = None
    symmetry: Symmetry | None = None

    @property
    def dim(self) -> int:
        """The dimension, 2 or 3."""
        return self.points.shape[1]

    def emptied(self) -> "RawMesh":
        """Return the same groups, names and array widths, without any rows."""
        return RawMesh(
            self.points[:0],
            self.cells[:0],
            replace(self.regions, codes=self.regions.codes[:0]),
            self.facets[:0],
            replace(self.parts, codes=self.parts.codes[:0]),
            {name: values[:0] for name, values in self.cell_data.items()},
            shifts=self.shifts and Shifts(self.shifts.nodes[:0], self.shifts.values[:0]),
            symmetry=self.symmetry,
        )

    def of_cells(self, rows: NDArray) -> "RawMesh":
        """Return some of the cells. Points, facets and shifts that none of them uses may remain."""
        return replace(
            self,
            cells=self.cells[rows],
            regions=replace(self.regions, codes=self.regions.codes[rows]),
            cell_data={name: values[rows] for name, values in self.cell_data.items()},
        )

    def part_codes(self, facets: NDArray) -> NDArray[np.int32]:
        """Look up the codes of facets, given by their corners in any order along the last axis."""
        # Only a facet whose corners all lie on tagged facets can be one, and few do.
        tagged = np.zeros(len(self.points), dtype=bool)
        tagged[self.facets] = True
        candidates = tagged[facets].all(axis=-1)
        _, numbers = distinct(np.sort(np.concatenate([self.facets, facets[candidates]]), axis=1))
        by_number = np.zeros(len(numbers), dtype=np.int32)
        by_number[numbers[: len(self.facets)]] = self.parts.codes
        codes = np.zeros(candidates.shape, dtype=np.int32)
        codes[candidates] = by_number[numbers[len(self.facets) :]]
        return codes


def row_keys(rows: NDArray) -> NDArray[np.int64]:
    """Give equal rows of integers from -1 up, and only those, the same key.

    Sorting such keys is many times faster than `np.unique(rows, axis=0)`.
    """
    # A row is read as the digits of one integer. Before that overflows, keys become their ranks.
    base = int(rows.max(initial=0)) + 2
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= base
        keys += column + 1
    return keys


def distinct(rows: NDArray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return where each distinct row first appears, and which of these each row equals."""
    _, first, numbers = np.unique(row_keys(rows), return_index=True, return_inverse=True)
    is_first = np.zeros(len(rows), dtype=bool)
    is_first[first] = True
    # np.unique numbers the rows in sorted order. Renumber them in the order of appearance.
    by_appearance = (np.cumsum(is_first) - 1)[first]
    return np.flatnonzero(is_first), by_appearance[numbers]
