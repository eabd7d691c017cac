"""The cells that VTK's XML and legacy formats have in common."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import limits
from mixedflows.exceptions import InputError
from mixedflows.readers import text
from mixedflows.readers.contents import KINDS, Contents, ElementBlock
from mixedflows.readers.polyhedra import Polyhedra

# VTK's numbers for types of cells.
POLY_VERTEX = 2
POLY_LINE = 4
STRIP = 6
POLYGON = 7
PIXEL = 8
QUAD = 9
VOXEL = 11
HEXAHEDRON = 12
POLYHEDRON = 42

_TYPES = {
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quad": (QUAD, 23, 28, 30, 70),
    "tetra": (10, 24, 71),
    "pyramid": (14, 27, 37, 74),
    "wedge": (13, 26, 31, 32, 73),
    "hexahedron": (VOXEL, HEXAHEDRON, 25, 29, 33, 72),
}
_KINDS = {code: kind for kind, codes in _TYPES.items() for code in codes}
_CHAINS = {POLY_LINE: "line", STRIP: "triangle"}
_FLAT = {5: 3, PIXEL: 4, QUAD: 4, POLYGON: 0}
"""The straight cells of two dimensions, and their numbers of corners."""

_AROUND = np.array([0, 1, 3, 2, 4, 5, 7, 6])
"""Puts the corners of a pixel or a voxel in the order of a quadrilateral or a hexahedron."""

_HIDDEN = 32
"""The bit of vtkGhostType that blanks a cell."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of any types, with their nodes one after the other."""

    types: NDArray
    sizes: NDArray
    nodes: NDArray

    @classmethod
    def joined(cls, lists: Sequence[Self]) -> Self:
        """Put several lists of cells in a row."""
        none = np.empty(0, dtype=np.int64)
        columns = ([getattr(c, key) for c in lists] for key in ("types", "sizes", "nodes"))
        return cls(*(np.concatenate([none, *column]) for column in columns))

    @classmethod
    def lattice(cls, shape: Sequence[int]) -> Self:
        """Make the cells between points that are numbered along x first, then y, then z."""
        shape = [n for n in shape if n != 1]
        if len(shape) < 2:
            return cls.joined([])
        count = math.prod(n - 1 for n in shape)
        limits.check_cells(count * math.factorial(len(shape)), len(shape))
        number = np.arange(math.prod(shape)).reshape(shape[::-1])
        # Every cell is the first one, moved by the number of its own lowest corner.
        lowest = number[len(shape) * (slice(-1),)].reshape(-1, 1)
        first_cell = number[len(shape) * (slice(2),)].ravel()
        types = np.full(count, PIXEL if len(shape) == 2 else VOXEL)
        return cls(types, np.full(count, len(first_cell)), (lowest + first_cell).ravel())

    def contents(
        self, points: NDArray, data: Mapping[str, NDArray], polyhedra: Polyhedra | None = None
    ) -> Contents:
        """Sort the cells by kind, with their values.

        Args:
            points: Those of the file.
            data: Values, with a row for each cell.
            polyhedra: The faces of the cells of that type. Legacy files list them as their nodes.
        """
        if len(self.types) != len(self.sizes):
            raise InputError(f"it has {len(self.types)} cell types for {len(self.sizes)} cells")
        if (self.sizes < 0).any() or self.sizes.sum() != len(self.nodes):
            raise InputError(f"the sizes of its cells do not add up to {len(self.nodes)} nodes")
        general = self.types == POLYHEDRON
        of_polyhedra = general.repeat(self.sizes)
        if (((self.nodes < 0) | (self.nodes >= len(points))) & ~of_polyhedra).any():
            raise InputError(f"an element refers to a point that is not among its {len(points)}")
        for name, values in data.items():
            if len(values) != len(self.types):
                raise InputError(
                    f"its array {name!r} has {len(values)} rows for {len(self.types)} cells"
                )
        hidden = np.zeros(len(self.types), dtype=bool)
        if "vtkGhostType" in data:
            hidden = text.integers(data["vtkGhostType"]).ravel() & _HIDDEN > 0
        pieces = list(self._sorted(np.where(hidden | general, 0, self.types)))
        notes = []
        if general.any():
            if polyhedra is None:
                polyhedra = Polyhedra.from_stream(self.nodes[of_polyhedra], self.sizes[general])
            count = len(points)
            points, cut = polyhedra.cut(points)
            for kind, parents, nodes in cut:
                cells = np.flatnonzero(general)[parents]
                pieces.append((kind, cells[~hidden[cells]], nodes[~hidden[cells]]))
            if added := len(points) - count:
                notes.append(f"its polyhedra were cut up about {added} new points")
        blocks = [
            ElementBlock(kind, nodes, data={name: values[cells] for name, values in data.items()})
            for kind, cells, nodes in pieces
        ]
        return Contents(points, blocks, notes=tuple(notes))

    def _sorted(self, types: NDArray) -> Iterator[tuple[str, NDArray, NDArray]]:
        """Yield a kind, the cell that each of its elements comes from, and their nodes."""
        starts = np.cumsum(self.sizes) - self.sizes
        flat = np.isin(types, list(_FLAT))
        for code, size in _FLAT.items():
            if size and (self.sizes[types == code] != size).any():
                raise InputError(f"a cell of VTK's type {code} does not have {size} points")
        if len(cells := np.flatnonzero(flat)):  # In one block, which keeps their order.
            columns = np.arange(self.sizes[cells].max())
            rows = self.nodes.take(starts[cells, None] + columns, mode="clip")
            rows[columns >= self.sizes[cells, None]] = -1
            if (pixels := types[cells] == PIXEL).any():
                rows[pixels, :4] = rows[pixels][:, _AROUND[:4]]
            yield "polygon", cells, rows
        for code in np.unique(types[~flat & (types > POLY_VERTEX)]).tolist():
            if not (kind := _KINDS.get(code) or _CHAINS.get(code)):
                raise InputError(
                    f"it has VTK's cell type {code}; convert it with ParaView's Tetrahedralize"
                )
            for size in np.unique(self.sizes[types == code]).tolist():
                cells = np.flatnonzero((types == code) & (self.sizes == size))
                rows = self.nodes[starts[cells, None] + np.arange(size)]
                if code in _CHAINS:  # A window slides along the nodes, one element at a time.
                    width = KINDS[kind][1]
                    links = np.arange(size - width + 1)[:, None] + np.arange(width)
                    cells = cells.repeat(len(links))
                    rows = rows[:, links].reshape(-1, width)
                yield kind, cells, rows[:, _AROUND] if code == VOXEL else rows


def lattice_points(axes: Sequence[NDArray]) -> NDArray:
    """Return the points of a lattice from its three lists of coordinates, along x first."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)


def typed(values: NDArray, dtype: np.dtype) -> NDArray:
    """Give numbers from text the kind that is declared. Identifiers beyond 2^53 stay reals."""
    if dtype.kind == "f" or (np.abs(values) >= 2**53).any():
        return values
    return text.integers(values)
