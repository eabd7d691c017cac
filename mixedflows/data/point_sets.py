"""Quasi-random points in a simplex, and least-squares polynomials through values there."""

from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

CORNER_INSET = 1e-4
"""How far inside a simplex its corners are sampled. A jump nearer to a facet is on it."""

SET_SPACING = 4096
"""How far apart in the sequence two sets begin."""


class PointSet:
    """The corners of a simplex, inset, and the start of a Kronecker sequence within it.

    Args:
        dim: The dimension of the simplex.
        count: The number of points. A larger set begins with those of a smaller one.
        number: Tells apart sets that have only the corners in common.

    Attributes:
        barycentric: The points, one a row.
    """

    def __init__(self, dim: int, count: int, number: int) -> None:
        steps = SET_SPACING * number + np.arange(1, count - dim)[:, None]
        in_cube = steps * np.sqrt([2, 3, 7])[:dim] % 1
        # The gaps between sorted uniform numbers are uniform barycentric coordinates.
        inner = np.diff(np.sort(in_cube, axis=1), axis=1, prepend=0, append=1)
        points = np.vstack([np.eye(dim + 1), inner])
        self.barycentric = points + CORNER_INSET * (1 - (dim + 1) * points)
        self._cell = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[
            dim - 1
        ]
        self._bases: dict[int, NDArray] = {}

    def fit(self, values: NDArray, degree: int) -> NDArray[np.float64]:
        """Replace values, along the last axis, by their least-squares polynomial."""
        if degree not in self._bases:
            self._bases[degree] = np.linalg.qr(self._bernstein(degree))[0]
        basis = self._bases[degree]
        return (values.reshape(-1, len(basis)) @ basis @ basis.T).reshape(values.shape)

    def coefficients(self, values: NDArray, degree: int) -> NDArray[np.float64]:
        """Return that polynomial in the Bernstein basis instead."""
        return values @ np.linalg.pinv(self._bernstein(degree)).T

    def _bernstein(self, degree: int) -> NDArray[np.float64]:
        x = np.ascontiguousarray(self.barycentric[:, 1:])
        return basix.tabulate_polynomials(basix.PolynomialType.bernstein, self._cell, degree, x).T


point_set = cache(PointSet)
