"""Local postprocessing to degree k + 1: Munar and Sequeira's sigma*, and Stenberg's velocity."""

import numpy as np
from numpy.typing import NDArray

from mixedflows.schemes.vem.local import LocalSpace


def pseudostress(
    space: LocalSpace, projection: NDArray, divergence: NDArray, weight: float
) -> NDArray[np.float64]:
    """Find sigma* in P_(k+1) that is nearest to P sigma and div sigma.

        weight (sigma* - P sigma, q) + (div sigma* - div sigma, div q) = 0    for all q

    The paper takes weight = 1. The limit weight = 0 is free of units, and has sigma's divergence.
    """
    count, _, m, size = space.derivative.shape
    div = space.derivative.swapaxes(1, 2).reshape(count, m, -1)
    start = np.pad(projection, [(0, 0)] * 3 + [(0, size - m)]).reshape(count, 2, -1)
    # The basis is orthonormal, so this is the Woodbury form of the least-squares problem.
    multiplier = np.linalg.solve(weight * np.eye(m) + div @ div.mT, divergence.mT - div @ start.mT)
    return (start + multiplier.mT @ div).reshape(count, 2, 2, size)


def velocity(space: LocalSpace, gradient: NDArray, u: NDArray) -> NDArray[np.float64]:
    """Find w in P_(k+1) with the mean of u and (grad w, grad v) = (t, grad v) for all v."""
    count, _, m, _ = space.derivative.shape
    grad = space.derivative[..., 1:].reshape(count, 2 * m, -1)
    nonconstant = np.linalg.solve(grad.mT @ grad, grad.mT @ gradient.reshape(count, 2, -1).mT)
    return np.concatenate([u[..., :1], nonconstant.mT], axis=2)
