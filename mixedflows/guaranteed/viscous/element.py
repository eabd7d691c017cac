"""Scott-Vogelius velocities on the Alfeld split of the reference cell, of constant divergence.

The Alfeld split joins a simplex's vertices to its barycentre.
Any polynomial values on the facets, of degree d or more, extend to such a velocity. So the dofs
are Lagrange nodes on the facets and bubbles without divergence, and no split mesh is ever made.
"""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.spatial import KDTree

from mixedflows.domain.mapping import barycentric
from mixedflows.guaranteed.nodes import facet_quadrature

RANK_TOLERANCE = 1e-10
"""A singular value of the divergence below this fraction of the largest is zero."""

EDGE_POINTS = 18
"""How many more Gauss points an edge has than the element's degree, to resolve boundary values."""


class Modes(NamedTuple):
    """Scalar basis functions, in orthonormal polynomials on the pieces of the cell.

    The modes are ordered by degree. The sum of their squares is a mean over the cell.

    Attributes:
        values: Shaped (modes, functions).
        derivatives: Shaped (direction, modes of one degree less, functions).
    """

    values: NDArray
    derivatives: NDArray


class GramBlocks(NamedTuple):
    """The products within groups of vector fields, by components i, j and derivatives a, b.

    Attributes:
        stiffness: Shaped (i, j, a, b, groups, fields, fields).
        mass: Shaped (i, j, groups, fields, fields).
    """

    stiffness: NDArray
    mass: NDArray


class ScottVogeliusElement:
    """The element. A velocity's coefficients are shaped (d, nodes), the facets' nodes first.

    Attributes:
        lagrange: The unsplit element, whose nodes on the facets this one shares.
        outer: The number of those nodes.
        facet_nodes: The nodes of each facet.
        modes: The continuous scalars on the split cell.
        stiffness: Their products, shaped (a, b, nodes, nodes) for the derivatives a and b.
        mass: Those of their values.
        extension: Takes the outer values to the inner ones of least energy.
        bubbles: The inner values of the velocities that vanish on the facets.
        facet_points: Quadrature points on each facet, shaped (facets, points, d).
        facet_weights: Their weights, which sum to one.
        traces: The outer basis functions at those points.
        facet_means: Their means on each facet.
        facet_bubbles: For each facet, the outer values of a scalar with mean one on it alone.
        node_blocks: The products of the d velocities at each outer node.
        bubble_blocks: Those of the bubbles.
        facet_blocks: Those of the facets' bubbles along each axis.
    """

    def __init__(self, dim: int, degree: int) -> None:
        cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
        variant = basix.LagrangeVariant.gll_warped
        self.dim = dim
        self.degree = degree
        self.lagrange = basix.create_element(basix.ElementFamily.P, cell, degree, variant)
        self.outer = self.lagrange.dim - len(self.lagrange.entity_dofs[dim][0])
        self.facet_nodes = np.array(self.lagrange.entity_closure_dofs[dim - 1])

        vertices = basix.geometry(cell)
        # Piece i is the cell with the barycentre in place of vertex i.
        self._pieces = np.where(np.eye(dim + 1)[..., None], vertices.mean(axis=0), vertices)
        self._points, weights = basix.make_quadrature(cell, 2 * degree)
        legendre = basix.PolynomialType.legendre
        self._moments = basix.tabulate_polynomials(legendre, cell, degree, self._points) * weights
        self._moments /= np.sqrt((dim + 1) * weights.sum())
        self.modes = self._continuous_scalars()
        self.stiffness = np.einsum("ami,bmj->abij", self.modes.derivatives, self.modes.derivatives)
        self.mass = self.modes.values.T @ self.modes.values
        self.extension, self.bubbles = self._solve_for_divergence()

        extra = 2 * EDGE_POINTS if dim == 2 else 4
        self.facet_points, self.facet_weights = facet_quadrature(cell, 2 * degree + extra)
        self.traces = np.array([_table(self.lagrange, x)[0] for x in self.facet_points])
        self.traces = self.traces[..., : self.outer]
        self.facet_means = self.facet_weights @ self.traces
        coordinates = barycentric(self.nodes)
        products = np.array(
            [np.delete(coordinates, i, axis=1).prod(axis=1) for i in range(dim + 1)]
        )
        products[np.abs(products) < 1e-14] = 0
        self.facet_bubbles = products / (products * self.facet_means).sum(axis=1, keepdims=True)

        inner = self.bubbles.transpose(2, 0, 1)
        self.bubble_blocks = self._blocks(np.pad(inner, ((0, 0), (0, 0), (self.outer, 0)))[None])
        self.node_blocks = self._blocks(self._along_axes(np.eye(self.outer)))
        along = self._along_axes(self.facet_bubbles)
        self.facet_blocks = self._blocks(along.reshape(1, -1, *along.shape[2:]))

    @property
    def nodes(self) -> NDArray:
        """The outer nodes' coordinates."""
        return self.lagrange.points[: self.outer]

    def modes_of(self, element: basix.finite_element.FiniteElement) -> Modes:
        """Express the basis of an unsplit scalar element, of this degree at most."""
        points = barycentric(self._points) @ self._pieces
        return self._project(np.array([_table(element, x) for x in points]))

    def _project(self, tables: NDArray) -> Modes:
        """Take tables, shaped (pieces, value and derivatives, points, functions), to modes."""
        found = np.moveaxis(self._moments @ tables, 0, 2)
        found = found.reshape(self.dim + 1, -1, tables.shape[-1])
        lower = len(self._moments) * self.degree // (self.degree + self.dim)  # Of one degree less.
        return Modes(found[0], found[1:, : (self.dim + 1) * lower])

    def _continuous_scalars(self) -> Modes:
        """Join the Lagrange elements of the pieces at their common nodes."""
        places = barycentric(self.lagrange.points) @ self._pieces
        points = np.concatenate([self.nodes, *places])
        # Number each node by the first that coincides with it, so that the outer ones come first.
        first = [min(near) for near in KDTree(points).query_ball_point(points, 1e-9)]
        numbers = np.unique(first, return_inverse=True)[1][self.outer :].reshape(len(places), -1)
        table = _table(self.lagrange, self._points)
        tables = np.zeros((len(places), *table.shape[:2], numbers.max() + 1))
        for piece, nodes, joined in zip(self._pieces, numbers, tables, strict=True):
            joined[0][:, nodes] = table[0]
            joined[1:, :, nodes] = np.tensordot(np.linalg.inv(piece[1:] - piece[0]), table[1:], 1)
        return self._project(tables)

    def _solve_for_divergence(self) -> tuple[NDArray, NDArray]:
        """Return the extension, (d, inner, d, outer), and the bubbles, (d, inner, bubbles)."""
        d = self.dim
        outer = self.outer
        divergence = self.modes.derivatives.transpose(1, 0, 2).copy()
        divergence[: d + 1] -= divergence[: d + 1].mean(axis=0)  # A constant is allowed.
        given, free = (x.reshape(len(x), -1) for x in np.split(divergence, [outer], axis=2))
        extension = -np.linalg.pinv(free, rtol=RANK_TOLERANCE) @ given
        bubbles = null_space(free, RANK_TOLERANCE)
        laplacian = np.trace(self.stiffness)[outer:]
        coupling, own = (np.kron(np.eye(d), x) for x in np.split(laplacian, [outer], axis=1))
        energy_gradient = bubbles.T @ (coupling + own @ extension)
        extension -= bubbles @ np.linalg.solve(bubbles.T @ own @ bubbles, energy_gradient)
        return extension.reshape(d, -1, d, outer), bubbles.reshape(d, len(laplacian), -1)

    def _along_axes(self, scalars: NDArray) -> NDArray:
        """Extend outer values along each axis; the result is shaped (scalars, axes, d, nodes)."""
        outer = np.einsum("ai,sn->sain", np.eye(self.dim), scalars)
        inner = np.tensordot(outer, self.extension, ((2, 3), (2, 3)))
        return np.concatenate([outer, inner], axis=3)

    def _blocks(self, fields: NDArray) -> GramBlocks:
        """Multiply fields that are shaped (groups, fields, d, nodes)."""
        by_component = fields.transpose(2, 0, 1, 3)
        transposed = by_component.swapaxes(2, 3)
        left = by_component[:, None, None, None] @ self.stiffness[:, :, None]
        mass = by_component[:, None] @ self.mass @ transposed
        return GramBlocks(left @ transposed[:, None, None], mass)


@cache
def scott_vogelius(dim: int, degree: int) -> ScottVogeliusElement:
    """Return the element that fits the solution of a scheme of some degree."""
    return ScottVogeliusElement(dim, max(degree + 2, dim))


def _table(element: basix.finite_element.FiniteElement, points: NDArray) -> NDArray:
    return element.tabulate(1, np.ascontiguousarray(points))[..., 0]
