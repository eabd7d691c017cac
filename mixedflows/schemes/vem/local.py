"""The H(div) virtual element space, after Brezzi, Falk and Marini (2014), on a batch of polygons.

A row tau of the pseudostress has tau.n in P_k on each edge, div tau in P_k and rot tau in P_(k-1).
Its dofs are interior moments and, with xi in (-1/2, 1/2) along an edge,

    dof_(e, j)(tau) = int_e (tau.n) xi^j ds,    j = 0, ..., k.

With P the L2 projection on P_k, S(sigma, tau) is the dot product of the dofs of sigma - P sigma and
tau - P tau, of which the interior ones vanish. If the multiplier lambda, the velocity in P_k on the
edges, makes sigma n continuous, then each cell has for itself the equation

    (t, P tau) + S(sigma, tau) / c + (u, div tau) = <lambda, tau n>    for all tau.

The space is the sum of P_k^2 and the kernel of P. The first gives t: see `gradient`. The second
gives the dofs of sigma - P sigma: see `remainder`. Both are linear in u and lambda.
"""

from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.polygons.half_edges import dot


def dimension(degree: int) -> int:
    """Count the polynomials of two variables up to a degree, which may be -1."""
    return (degree + 1) * (degree + 2) // 2


def cell_rule(degree: int) -> tuple[NDArray, NDArray]:
    """Return the quadrature of the reference triangle that the viscosity is integrated with."""
    return basix.make_quadrature(basix.CellType.triangle, max(4 * degree + 1, 2))


@cache
def edge_gram(degree: int) -> NDArray[np.float64]:
    """Return the integrals of xi^i xi^j over (-1/2, 1/2)."""
    power = np.add.outer(*2 * [np.arange(degree + 1)])
    return (power % 2 == 0) / ((power + 1) * 2.0**power)


def edge_frames(vectors: NDArray) -> NDArray[np.float64]:
    """Return the matrices whose columns are the unit normal, to the right, and tangent of edges."""
    tangent = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.stack([tangent[..., ::-1] * (1, -1), tangent], axis=-1)


class LocalSpace:
    """The space on polygons that have the same number of vertices. Cells are the first axis.

    Polynomials are given by their coefficients in a basis of P_(k+1) that is ordered by degree and
    orthonormal in the mean over the cell. A cell's unknowns are the two components of u, then p,
    and then, edge by edge, the coefficients of xi^j in the normal and in the tangential lambda.

    Args:
        vertices: The coordinates of the vertices, counterclockwise.
        forward: Flags the edges whose own direction, which lambda refers to, is counterclockwise.
        triangles: The corners of the triangles that make up each cell.
        degree: k.

    Attributes:
        size: The dimension of P_k.
        weights: Those of `cell_rule` on all triangles, which sum to one.
        values: The basis of P_k at its points.
        normals: The outward normal of each edge, as long as the edge.
        traces: The coefficients of xi^j in the projection of the basis on each edge.
        derivative: Maps P_(k+1) to the derivatives along x and along y, in P_k.
    """

    def __init__(self, vertices: NDArray, forward: NDArray, triangles: NDArray, degree: int):
        self.degree = degree
        self.size = dimension(degree)
        origin = vertices[:, :1]
        vertices = vertices - origin
        self._triangles = triangles - origin[:, None]
        chords = vertices[:, None] - vertices[:, :, None]
        self.diameter = np.sqrt(dot(chords, chords).max(axis=(1, 2)))
        self._set_up_cell()
        self._set_up_edges(vertices, np.where(forward, 1, -1)[..., None])

    def _set_up_cell(self) -> None:
        points, weights = cell_rule(self.degree)
        x = self._mapped(points)
        count = len(self._triangles)
        areas = geometry.volumes(self._triangles.reshape(-1, 3, 2)).reshape(count, -1, 1)
        self.area = areas.sum(axis=(1, 2))
        self.weights = (2 * areas * weights).reshape(count, -1) / self.area[:, None]
        # Monomials along the axes of inertia stay independent on thin cells.
        self._centroid = self.weights[:, None] @ x
        self._axes = self._orthonormalizer(x - self._centroid)
        monomials = self._monomials(x)
        self._coefficients = self._orthonormalizer(monomials)
        self.values = self._coefficients[..., : self.size].mT @ monomials.mT

    def _set_up_edges(self, vertices: NDArray, sign: NDArray) -> None:
        k = self.degree
        count, n, _ = vertices.shape
        vectors = np.roll(vertices, -1, axis=1) - vertices
        self.normals = vectors[..., ::-1] * (1, -1)
        self.frames = edge_frames(sign * vectors)
        xi, weights = np.array(np.polynomial.legendre.leggauss(k + 2)) / 2
        x = (vertices + vectors / 2)[:, :, None] + xi[:, None] * (sign * vectors)[:, :, None]
        basis = self._basis(x.reshape(count, -1, 2))
        projection = np.linalg.solve(edge_gram(k), np.vander(xi, k + 1, True).T * weights)
        self.traces = projection @ basis.reshape(count, n, k + 2, -1)
        # By parts, (d phi_i, phi_l) is an integral over the boundary if phi_l has the lower degree.
        flux = (self.normals.mT[..., None] * weights).reshape(count, 2, 1, -1)
        boundary = (basis.mT[:, None, : self.size] * flux) @ basis[:, None]
        degrees = np.repeat(np.arange(k + 2), np.arange(1, k + 3))
        lower = degrees[: self.size, None] < degrees
        self.derivative = boundary * lower / self.area[:, None, None, None]

    # The operators, as matrices that act on a cell's unknowns.

    def gradient(self) -> NDArray[np.float64]:
        """Map to t in P_k, shaped (cells, 2, 2, size, unknowns).

        (t, tau) = <lambda, tau n> - (u, div tau)    for all tau in P_k.
        """
        count = len(self.area)
        moments = (edge_gram(self.degree) @ self.traces[..., : self.size]).transpose(0, 3, 1, 2)
        normals = self.normals.mT / self.area[:, None, None]
        on_edges = normals[:, :, None, :, None] * moments[:, None]
        on_cell = -self.derivative[..., : self.size].mT
        rows = self._for_each_row(
            on_cell.reshape(count, -1, self.size), on_edges.reshape(count, 2 * self.size, -1)
        )
        return rows.reshape(count, 2, 2, self.size, -1)

    def remainder(self) -> NDArray[np.float64]:
        """Map to the edge dofs of (sigma - P sigma) / c, shaped (cells, 2, dofs, unknowns).

        A tau with P tau = 0 has no interior dofs, and <tau n, q> = 0 for the polynomials q of
        degree k + 1 that are orthogonal to P_k. For such tau,

            S(sigma, tau) / c = <lambda - u, tau n>.

        So the dofs are the coefficients of lambda - u, projected orthogonally to those of all q.
        """
        traces = self.traces.reshape(len(self.area), -1, self.traces.shape[-1])
        low = traces[..., : self.size]
        high = traces[..., self.size :]
        projector = np.eye(traces.shape[1]) - high @ np.linalg.solve(high.mT @ high, high.mT)
        return self._for_each_row(-projector @ low, projector)

    def _for_each_row(self, on_cell: NDArray, on_edges: NDArray) -> NDArray[np.float64]:
        """Apply an operator on one Cartesian component of u and lambda to both."""
        count, rows, _ = on_cell.shape
        n = self.frames.shape[1]
        m = self.size
        result = np.zeros((count, 2, rows, 3 * m + 2 * on_edges.shape[2]))
        result[:, 0, :, :m] = result[:, 1, :, m : 2 * m] = on_cell
        # Lambda is stored in each edge's frame: turn its two parts into Cartesian components.
        frames = np.repeat(self.frames.transpose(0, 2, 1, 3), self.degree + 1, axis=3)
        doubled = np.tile(on_edges.reshape(count, rows, n, -1), 2).reshape(count, 1, rows, -1)
        result[..., 3 * m :] = doubled * frames.reshape(count, 2, 1, -1)
        return result

    # Polynomials.

    def project(self, samples: NDArray) -> NDArray[np.float64]:
        """Project samples at the quadrature points, along the last axis, on P_k."""
        return samples @ (self.values * self.weights[:, None]).mT

    def mass(self, samples: NDArray) -> NDArray[np.float64]:
        """Return the matrices of v -> P(f v), for functions f sampled as (cells, f, points)."""
        count, m, points = self.values.shape
        products = (self.values * self.weights[:, None])[:, None] * self.values[:, :, None]
        return (samples @ products.reshape(count, -1, points).mT).reshape(count, -1, m, m)

    def basis_at(self, points: NDArray) -> NDArray[np.float64]:
        """Evaluate the basis at points of the reference triangle, in all triangles of each cell."""
        return self._basis(self._mapped(points))

    def _mapped(self, points: NDArray) -> NDArray[np.float64]:
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        return (barycentric @ self._triangles).reshape(len(self._triangles), -1, 2)

    def _basis(self, x: NDArray) -> NDArray[np.float64]:
        return self._monomials(x) @ self._coefficients

    def _monomials(self, x: NDArray) -> NDArray[np.float64]:
        first, second = np.moveaxis((x - self._centroid) @ self._axes, -1, 0)
        # Pascal's triangle, row by row.
        row = [np.ones_like(first)]
        monomials = list(row)
        for _ in range(self.degree + 1):
            row = [*(first * monomial for monomial in row), second * row[-1]]
            monomials += row
        return np.stack(monomials, axis=-1)

    def _orthonormalizer(self, samples: NDArray) -> NDArray[np.float64]:
        """Return the triangular matrix that makes sampled functions orthonormal."""
        gram = (samples.mT * self.weights[:, None]) @ samples
        return np.linalg.inv(np.linalg.cholesky(gram, upper=True))
