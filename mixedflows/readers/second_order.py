"""The nodes that cells of second order have on their edges."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain.raw import Shifts, distinct
from mixedflows.readers.contents import Contents, ElementBlock
from mixedflows.readers.text import integers

STRAIGHT = 1e-6
"""A node that is off the middle of its edge by less than this fraction of its length is on it."""

ROUNDED = 0.02
"""The rounding of coordinates explains an offset of at most this fraction of an edge's length."""

_TRIANGLE = [(0, 1), (1, 2), (2, 0)]
_QUADRILATERAL = [(0, 1), (1, 2), (2, 3), (3, 0)]
_EDGES = {
    ("triangle", 6): _TRIANGLE,
    ("triangle", 7): _TRIANGLE,
    ("quad", 8): _QUADRILATERAL,
    ("quad", 9): _QUADRILATERAL,
    ("tetra", 10): [*_TRIANGLE, (0, 3), (1, 3), (2, 3)],
}
"""The edges of the nodes that follow the corners, by the kind of cell and its number of nodes."""


def edge_shifts(contents: Contents, axes: list[int], number: NDArray) -> Shifts | None:
    """Measure how far the nodes on edges lie from the midpoints, if any do.

    Args:
        contents: The cells of the file, and its points.
        axes: The coordinates that the mesh has.
        number: The number that each of the file's points has in the mesh.
    """
    blocks = list(filter(_is_second_order, contents.blocks))
    if not blocks:
        return None
    points = contents.points[:, axes]
    # One row for each edge of each cell: its two ends, and the node between them.
    triples = []
    for block in blocks:
        edges = _EDGES[block.kind, block.nodes.shape[1]]
        nodes = integers(block.nodes)
        columns = [(*edge, i) for i, edge in enumerate(edges, start=block.corners.shape[1])]
        triples.append(nodes[:, columns].reshape(-1, 3))
    rows = np.concatenate(triples)
    rows = rows[(rows[:, 2] >= 0) & (rows[:, 2] < len(points))]
    first, _ = distinct(np.sort(number[rows[:, :2]], axis=1))  # Each edge once.
    rows = rows[first]
    a, b, middle = points[rows.T].astype(np.float64)
    values = middle - (a + b) / 2
    lengths = np.linalg.norm(b - a, axis=1)
    rounding = _rounding(points) if contents.rounding is None else contents.rounding[:, axes]
    noise = np.minimum(2 * rounding[rows].max(axis=1), ROUNDED * lengths[:, None])
    values[np.abs(values) <= noise] = 0
    bent = np.linalg.norm(values, axis=1) > STRAIGHT * lengths
    bent &= np.isfinite(values).all(axis=1) & (number[rows[:, 0]] != number[rows[:, 1]])
    return Shifts(number[rows[bent, :2]], values[bent]) if bent.any() else None


def straightening_notes(blocks: Sequence[ElementBlock]) -> Iterator[str]:
    """Tell of the cells of higher order whose curves are not kept, if there are any."""
    higher = [block for block in blocks if block.nodes.shape != block.corners.shape]
    if count := sum(len(block.nodes) for block in higher if not _is_second_order(block)):
        yield (
            f"{count} cells of higher order were made straight-sided; with_shape gives a curved "
            "part its shape"
        )


def _rounding(points: NDArray) -> NDArray:
    """Bound the error of coordinates by their type, or by the digits that they were printed to."""
    size = np.abs(np.nan_to_num(points, posinf=0, neginf=0), dtype=np.float64)
    if points.dtype == np.float32:
        return np.finfo(np.float32).eps * size
    decades = 10 ** np.floor(np.log10(size, out=np.zeros_like(size), where=size > 1e-300))
    for digits in range(5, 13):
        scaled = size / decades * 10 ** (digits - 1)
        if np.allclose(scaled, np.rint(scaled), rtol=1e-14, atol=0):
            # Numbers of five digits or fewer were chosen, not rounded.
            return decades * (size > 0) * 10.0 ** (1 - digits) * (digits > 5)
    return np.finfo(np.float64).eps * size


def _is_second_order(block: ElementBlock) -> bool:
    return (block.kind, block.nodes.shape[1]) in _EDGES
