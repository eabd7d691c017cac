"""Labels for the formats that list sets of elements, of their sides and of points."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain.raw import distinct
from mixedflows.exceptions import InputError
from mixedflows.readers.contents import FACES, Contents, ElementBlock

_SIDE_KINDS = {2: "line", 3: "triangle", 4: "quad"}


class Groups:
    """Turns sets into labelled elements.

    A set keeps the label that the file gives it if that is free, and else gets the next one.

    Args:
        points: The points of the file.
        elements: Its elements, which sets refer to by their place among all of these.
    """

    def __init__(self, points: NDArray, elements: Sequence[ElementBlock]) -> None:
        self._given = Contents(points, elements)
        self._starts = np.cumsum([0, *(len(block.nodes) for block in elements)])
        self._blocks: list[ElementBlock] = []
        self._names: dict[tuple[int, int], str] = {}

    @property
    def contents(self) -> Contents:
        """The elements, and once more those of each set with its label."""
        return Contents(self._given.points, [*self._given.blocks, *self._blocks], self._names)

    def add_elements(self, name: str, members: NDArray, label: int | None = None) -> None:
        """Add a set of elements."""
        for block, _, rows in self._by_block(name, members):
            self._add(name, label, ElementBlock(block.kind, block.corners[rows]))

    def add_sides(
        self, name: str, members: NDArray, sides: NDArray, label: int | None = None
    ) -> None:
        """Add one side of each of some cells, counted from 0 in the order of `FACES`."""
        for block, chosen, rows in self._by_block(name, members):
            table = _sides(block)
            for side in np.unique(sides[chosen]).tolist():
                if not 0 <= side < len(table):
                    raise InputError(
                        f"its set {name or label!r} has a side that no {block.kind} has"
                    )
                corners = block.nodes[rows[sides[chosen] == side]][:, table[side]]
                self._add(name, label, ElementBlock(_SIDE_KINDS[corners.shape[1]], corners))

    def add_points(self, name: str, members: NDArray, label: int | None = None) -> None:
        """Add the boundary facets that have all their corners in a set of points.

        Add these sets last. Programs write one beside each other set, and that says nothing new.
        """
        d = self._given.dim
        inside = np.zeros(len(self._given.points), dtype=bool)
        inside[members] = True
        namesakes = {key for key, known in self._names.items() if name and known == name}
        region = [b for b in self._blocks if (b.dim, b.labels) in namesakes]
        repeats_part = any(dim == d - 1 for dim, _ in namesakes) or (
            not name and (d - 1, label) in self._names
        )
        repeats_region = region and all(inside[block.nodes].all() for block in region)
        if repeats_part or repeats_region or inside.all():
            return
        for corners, _, _ in self._boundary:
            if len(found := corners[inside[corners].all(axis=1)]):
                self._add(name, label, ElementBlock(_SIDE_KINDS[corners.shape[1]], found))

    def are_cells(self, members: NDArray) -> NDArray[np.bool_]:
        """Flag the elements of the highest dimension."""
        dims = np.array([block.dim for block in self._given.blocks])
        return dims[np.searchsorted(self._starts, members, side="right") - 1] == self._given.dim

    def exposed_sides(self, members: NDArray) -> tuple[NDArray, NDArray]:
        """Return the cell and the side of each boundary facet that some elements have."""
        none = np.empty(0, dtype=np.int64)
        cells = np.concatenate([none, *(cells for _, cells, _ in self._boundary)])
        sides = np.concatenate([none, *(sides for _, _, sides in self._boundary)])
        chosen = np.isin(cells, members)
        return cells[chosen], sides[chosen]

    @cached_property
    def _boundary(self) -> list[tuple[NDArray, ...]]:
        """The sides of one cell only, by size: their corners, their cells and their numbers."""
        d = self._given.dim
        by_size = defaultdict(list)
        for start, block in zip(self._starts, self._given.blocks, strict=False):
            cells = start + np.arange(len(block.nodes))
            for i, side in enumerate(_sides(block) if block.dim == d else ()):
                by_size[len(side)].append((block.nodes[:, side], cells, np.full_like(cells, i)))
        boundary = list[tuple[NDArray, ...]]()
        for size in sorted(by_size):
            corners, cells, sides = map(np.concatenate, zip(*by_size[size], strict=True))
            first, number = distinct(np.sort(corners, axis=1))
            single = first[np.bincount(number) == 1]
            boundary.append((corners[single], cells[single], sides[single]))
        return boundary

    def _by_block(
        self, name: str, members: NDArray
    ) -> Iterator[tuple[ElementBlock, NDArray, NDArray]]:
        """Yield each block with members, flags for those members, and their rows in it."""
        if ((members < 0) | (members >= self._starts[-1])).any():
            raise InputError(f"its set {name!r} refers to an element that it lacks")
        block_of = np.searchsorted(self._starts, members, side="right") - 1
        for i in np.unique(block_of):
            chosen = block_of == i
            yield self._given.blocks[i], chosen, members[chosen] - self._starts[i]

    def _add(self, name: str, label: int | None, block: ElementBlock) -> None:
        """File a block under the label that its set has in this dimension."""
        taken = {k: known for (dim, k), known in self._names.items() if dim == block.dim}
        if label is None or taken.get(label, name) != name or (name and name in taken.values()):
            free = 1 + max((k for _, k in self._names), default=0)
            label = next((k for k, known in taken.items() if name and known == name), free)
        self._names[block.dim, label] = name
        self._blocks.append(ElementBlock(block.kind, block.nodes, label))


def _sides(block: ElementBlock) -> Sequence[tuple[int, ...]]:
    if block.dim == 3:
        return FACES[block.kind]
    size = block.corners.shape[1] if block.dim == 2 else 0
    return [(i, (i + 1) % size) for i in range(size)]
