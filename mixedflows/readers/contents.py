"""What a file lists. Every reader returns this, whatever the format."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain.tags import UNLABELLED
from mixedflows.exceptions import InputError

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

FACES: dict[str, list[tuple[int, ...]]] = {
    "tetra": [(0, 1, 2), (0, 1, 3), (1, 2, 3), (2, 0, 3)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        *[(0, 1, 2, 3), (4, 5, 6, 7)],
        *[(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    ],
}
"""The corners of each solid's faces: the base, the top if there is one, and then the sides."""


@dataclass(frozen=True, eq=False)
class ElementBlock:
    """Elements of one kind. An element that is in several groups is listed once for each.

    Attributes:
        kind: One of `KINDS`.
        nodes: Rows of the points, corners first. Lines, triangles and tetrahedra of second order
            list their other nodes as VTK does. -1 pads a polygon, or stands for such a node.
        labels: A label for each element, or one for all.
        data: Named values, with one row for each element.
    """

    kind: str
    nodes: NDArray
    labels: NDArray | int = UNLABELLED
    data: Mapping[str, NDArray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        return KINDS[self.kind][0]

    @property
    def corners(self) -> NDArray:
        """The nodes without those of higher order."""
        return self.nodes[:, : KINDS[self.kind][1] or None]

    def subset(self, rows: NDArray) -> "ElementBlock":
        """Return some of the elements."""
        labels = np.broadcast_to(self.labels, len(self.nodes))[rows]
        data = {name: values[rows] for name, values in self.data.items()}
        return ElementBlock(self.kind, self.nodes[rows], labels, data)


@dataclass(frozen=True, eq=False)
class Contents:
    """The points and elements of a file.

    Attributes:
        points: Coordinates, with two or three columns.
        blocks: The elements of all dimensions.
        names: The name of each pair (dimension, label) that has one.
        notes: What the user is to be warned of.
        pieces: In how many pieces the mesh is stored, each with points of its own.
        rounding: The error that each coordinate may have, if its field limits its digits.
    """

    points: NDArray
    blocks: Sequence[ElementBlock]
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    pieces: int = 1
    rounding: NDArray | None = None

    @property
    def dim(self) -> int:
        """The highest dimension of any element."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)


class Index:
    """Finds rows by the numbers that the file gives them, which may have gaps.

    Args:
        numbers: The number of each row.
        noun: What messages call a row.
        shown: Gives the number that messages quote for one of these.
    """

    def __init__(self, numbers: NDArray, noun: str, shown: Callable[[int], int] = int) -> None:
        self._noun = noun
        self._shown = shown
        # The last entry answers for the numbers that are not found.
        self._order = np.append(np.argsort(numbers, stable=True), -1)
        self._sorted = numbers[self._order[:-1]]
        if (twice := self._sorted[1:][np.diff(self._sorted) == 0]).size:
            raise InputError(f"it lists {noun} {shown(twice[0])} twice")

    def find(self, numbers: NDArray) -> NDArray[np.intp]:
        """Return the row of each number, or -1."""
        known = self._sorted
        if not len(known):
            return np.full(numbers.shape, -1)
        gapless = known[-1] - known[0] == len(known) - 1
        place = numbers - known[0] if gapless else np.searchsorted(known, numbers)
        found = known.take(place, mode="clip") == numbers
        return self._order[np.where(found, place, -1)]

    def require(self, numbers: NDArray, user: str = "an element") -> NDArray[np.intp]:
        """Return the row of each number, and refuse one that the file does not list."""
        rows = self.find(numbers)
        if (missing := numbers[rows < 0]).size:
            number = self._shown(missing[0])
            raise InputError(f"{user} refers to {self._noun} {number}, which it lacks")
        return rows
