"""Small dense matrices, one a cell."""

import numpy as np
from numpy.typing import NDArray

SMALL = 6
"""Up to this size, the overhead of BLAS and LAPACK dwarfs their work."""


def multiply(matrices: NDArray, vectors: NDArray) -> NDArray[np.float64]:
    """Multiply each cell's vector by its matrix, or by its stack of matrices."""
    if vectors.shape[1] <= 2 * SMALL:
        return np.einsum("c...j,cj->c...", matrices, vectors)
    stack = (1,) * (matrices.ndim - 3)
    return (matrices @ vectors.reshape(len(vectors), *stack, vectors.shape[1], 1))[..., 0]


def invert(matrices: NDArray, *, pivot: bool) -> NDArray[np.float64]:
    """Invert each cell's matrix, or raise NumPy's LinAlgError.

    Small ones whose leading blocks are regular are eliminated in order, all cells at once.
    """
    if pivot or matrices.shape[1] > SMALL:
        return np.linalg.inv(matrices)
    # Gauss-Jordan elimination in place, with the cells along the last, contiguous axis.
    work = matrices.transpose(1, 2, 0).copy()
    for k in range(len(work)):
        column = work[:, k].copy()
        if not column[k].all():
            return np.linalg.inv(matrices)
        work[:, k] = 0
        work[k, k] = 1
        row = work[k] / column[k]
        work -= column[:, None] * row
        work[k] = row
    return work.transpose(2, 0, 1)


def index_type(entries: int) -> type[np.signedinteger]:
    """Return the narrowest integers that can count the entries of all cells' matrices."""
    return np.int32 if entries <= np.iinfo(np.int32).max else np.int64
