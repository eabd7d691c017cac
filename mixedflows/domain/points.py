"""Joining points that lie at the same place."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixedflows.domain.pieces import components
from mixedflows.exceptions import InputError

MERGING_RTOL = 1e-11
"""Points count as one if they are closer than this fraction of the mesh's size."""


def representatives(points: NDArray, reach: float) -> NDArray[np.intp]:
    """Return, for each point, the first of those that steps of at most `reach` lead to."""
    # Only points that are close along some skew direction need the search in space.
    height = points @ np.array([1, np.e, np.pi])[: points.shape[1]] / 5
    order = np.argsort(height)
    close = np.flatnonzero(np.diff(height[order]) <= reach)
    suspects = np.union1d(order[close], order[close + 1])
    pairs = KDTree(points[suspects]).query_pairs(reach, output_type="ndarray")
    _, site = components(suspects[pairs], len(points))
    _, first = np.unique(site, return_index=True)
    return first[site]


def merging_reach(merge_points: bool | float, points: NDArray) -> float:
    """Return the distance within which a user's `merge_points` joins the points of a mesh."""
    size = float(np.ptp(points, axis=0).max())
    if not isinstance(merge_points, float | np.floating):
        return MERGING_RTOL * size
    if not 0 < merge_points < size / 10:
        raise InputError(
            "merge_points must be True, False or a distance far below the size of the cells, "
            f"not {merge_points}"
        )
    return float(merge_points)


def merged(points: NDArray, corners: NDArray, merge_points: bool | float | None) -> NDArray:
    """Return the corners of cells, with one number for the points that `merge_points` joins."""
    if not merge_points:
        return corners
    used, number = np.unique(corners, return_inverse=True)
    if not np.isfinite(points[used]).all():
        raise InputError("a point of a cell has a coordinate that is NaN or infinite")
    first = representatives(points[used], merging_reach(merge_points, points[used]))
    return used[first][number].reshape(corners.shape)


def wants_slits(merge_points: bool | float | None) -> bool:
    """Tell whether a user's `merge_points` says that seams are meant."""
    return merge_points is not None and not merge_points
