"""Elements that have shrunk to nothing, as the cells of a layer do where it pinches out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mixedflows.readers.contents import FACES, ElementBlock
from mixedflows.readers.text import integers


def without_collapsed(
    blocks: Sequence[ElementBlock], site: NDArray
) -> tuple[list[ElementBlock], int]:
    """Leave out the elements whose opposite sides coincide. Their neighbours then meet.

    Args:
        blocks: The elements.
        site: For each point, the one that it is merged into.

    Returns:
        The others, and how many were left out.
    """
    kept = []
    count = 0
    for block in blocks:
        flat = _are_collapsed(block, site)
        count += int(flat.sum())
        if not flat.all():
            kept.append(block.subset(~flat) if flat.any() else block)
    return kept, count


def _are_collapsed(block: ElementBlock, site: NDArray) -> NDArray[np.bool_]:
    d = block.dim
    listed = integers(block.corners)
    corners = np.append(site, -1)[listed]  # The padding -1 picks the last entry, and stays -1.
    sizes = (listed >= 0).sum(axis=1)
    flat = np.zeros(len(listed), dtype=bool)
    rows = np.flatnonzero(_count_distinct(corners) < sizes)
    if d == 3:  # A solid has at least four faces with an area.
        faces = sum(_count_distinct(corners[rows][:, face]) >= 3 for face in FACES[block.kind])
        flat[rows] = faces < 4
    else:
        flat[rows] = _count_distinct(corners[rows]) <= d
    # A simplex that lists a point twice is a mistake, which the checks refuse.
    flat[rows] &= (sizes[rows] > d + 1) | (_count_distinct(listed[rows]) == d + 1)
    return flat


def _count_distinct(rows: NDArray) -> NDArray:
    """Count the different points in each row, which -1 may pad."""
    return (np.diff(np.sort(rows, axis=1), prepend=-1) > 0).sum(axis=1)
