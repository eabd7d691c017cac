"""The nodes that cells of second order have on their edges."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain.raw import Shifts, distinct
from mixedflows.readers.contents import Block
from mixedflows.readers.text import integers

STRAIGHT = 1e-6
"""A node that is off the middle of its edge by less than this share of the length is rounded."""

_TRIANGLE, _QUADRILATERAL = [(0, 1), (1, 2), (2, 0)], [(0, 1), (1, 2), (2, 3), (3, 0)]
_EDGES = {
    ("triangle", 6): _TRIANGLE,
    ("triangle", 7): _TRIANGLE,
    ("quad", 8): _QUADRILATERAL,
    ("quad", 9): _QUADRILATERAL,
    ("tetra", 10): [*_TRIANGLE, (0, 3), (1, 3), (2, 3)],
}
"""The edges of the nodes that follow the corners, by the kind of cell and its number of nodes."""


def edge_shifts(blocks: Sequence[Block], points: NDArray, number: NDArray) -> Shifts | None:
    """Measure how far the nodes on edges lie from the midpoints, if any do.

    Args:
        blocks: The cells.
        points: The file's points.
        number: The number that each of them has in the mesh.
    """
    triples = [np.empty((0, 3), dtype=np.int64)]
    for block in filter(_is_second_order, blocks):
        edges, nodes = _EDGES[block.kind, block.nodes.shape[1]], integers(block.nodes)
        columns = [(*edge, i) for i, edge in enumerate(edges, start=block.corners.shape[1])]
        triples.append(nodes[:, columns].reshape(-1, 3))
    rows = np.concatenate(triples)
    rows = rows[(rows[:, 2] >= 0) & (rows[:, 2] < len(points))]
    rows = rows[distinct(np.sort(number[rows[:, :2]], axis=1))[0]]
    a, b, middle = points[rows.T].astype(np.float64)
    values = middle - (a + b) / 2
    precision = np.finfo(points.dtype).eps if points.dtype.kind == "f" else 0
    values[np.abs(values) <= 2 * precision * np.maximum(np.abs(a), np.abs(b))] = 0
    bent = np.linalg.norm(values, axis=1) > STRAIGHT * np.linalg.norm(b - a, axis=1)
    bent &= np.isfinite(values).all(axis=1) & (number[rows[:, 0]] != number[rows[:, 1]])
    return Shifts(number[rows[bent, :2]], values[bent]) if bent.any() else None


def straightening_notes(blocks: Sequence[Block], shifts: Shifts | None) -> Iterator[str]:
    """Say what has become of the cells of higher order, if there are any."""
    higher = [block for block in blocks if block.nodes.shape != block.corners.shape]
    if count := sum(len(block.nodes) for block in higher):
        yield f"{count} cells of higher order were made straight-sided; " + (
            "a Domain keeps their curved edges, which Flow, goals and curved=True follow"
            if shifts and all(map(_is_second_order, higher))
            else "with_shape gives a curved part its shape"
        )


def _is_second_order(block: Block) -> bool:
    return (block.kind, block.nodes.shape[1]) in _EDGES
