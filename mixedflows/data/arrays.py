"""A user's numbers as arrays: masks, and the ways in which files pack a symmetric tensor."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixedflows.exceptions import InputError

PACKINGS = {
    2: [[0, -1], [-1, 1]],
    3: [[0, -1, -1], [-1, 1, -1], [-1, -1, 2]],
    4: [[0, 1], [2, 3]],
    6: [[0, 3, 5], [3, 1, 4], [5, 4, 2]],
    9: [[0, 1, 2], [3, 4, 5], [6, 7, 8]],
}
"""For a vector of each length, the component at each entry of its tensor, or -1 for zero.

They are the principal values along the axes, VTK's xx yy zz xy yz xz, or all entries by rows.
"""


def packed_lengths(dim: int) -> tuple[int, ...]:
    """Return the lengths that stand for a tensor. Three in 2D could be xx yy zz or xx yy xy."""
    return (2, 4, 6, 9) if dim == 2 else (3, 6, 9)


def unpack(vectors: NDArray, dim: int | None = None) -> NDArray[np.float64]:
    """Make tensors of the vectors along the last axis. In 2D, keep their part in the plane."""
    entries = np.array(PACKINGS[vectors.shape[-1]])[:dim, :dim]
    return np.where(entries < 0, 0.0, vectors[..., entries])


def unmasked(value: Any) -> NDArray[np.float64]:
    """Make an array of numbers, with NaN for those that are masked."""
    return np.asarray(np.ma.filled(_masked_array(value).astype(float), np.nan))


def numbers(name: str, value: Any) -> NDArray[np.float64]:
    """Copy a datum that should be plain numbers, or refuse it."""
    try:
        if _masked_array(value).dtype.kind in "biuf":
            return np.array(unmasked(value))
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    raise InputError(
        f"{name} must be a number, a tuple, a dict by region, a function of x, a Grid or a "
        f"DOLFINx Function, not {value!r}"
    )


def batches(counts: NDArray, most: int = 200_000) -> Iterator[tuple[NDArray, NDArray]]:
    """List the pairs (i, j) with j < counts[i], a bounded number at a time."""
    ends = np.cumsum(counts)
    size = int(ends[-1]) if len(ends) else 0
    for start in range(0, size, most):
        pairs = np.arange(start, min(start + most, size))
        # Pair number n belongs to the first i whose running count exceeds n.
        i = np.searchsorted(ends, pairs, side="right")
        yield i, pairs - (ends[i] - counts[i])


def _masked_array(value: Any) -> np.ma.MaskedArray:
    """Make an array with a mask in every entry. NumPy alone loses the masks in nested lists."""
    if isinstance(value, tuple | list) and not all(isinstance(v, int | float) for v in value):
        value = np.ma.stack([_masked_array(entry) for entry in value])
    array = np.asanyarray(value)
    return np.ma.array(array, mask=np.ma.getmaskarray(array))
