"""Data oscillation: a bound on the work of the loads that the pseudostress leaves unbalanced."""

from collections.abc import Sequence
from functools import cache

import basix
import numpy as np
import ufl
from numpy.typing import NDArray

from mixedflows.data.patches import Patch
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.guaranteed.nodes import in_cells, on_sides
from mixedflows.guaranteed.viscous.space import ScottVogeliusSpace
from mixedflows.schemes.pseudostress.base import Pseudostress

FINEST = 4
"""How far the quadrature of data exceeds the scheme's finest, to see what that missed."""


class Unbalanced:
    """The residuals of the balance of forces, which are orthogonal to P_k.

    Attributes:
        body: The residual in the cells.
        surface: That on each patch with a given stress.
        oscillation: In each cell, a bound on their work on a velocity of mean zero and unit norm.
        net_force: Their resultant on each cell, which only the solver and quadrature leave.
        pressure: The mean square of the pressure in each cell.
    """

    def __init__(
        self, s: Pseudostress, space: ScottVogeliusSpace, force: Expr, patches: Sequence[Patch]
    ) -> None:
        d = s.dim
        volumes = space.volumes
        viscosity = space.viscosity
        self.body = force + ufl.div(s.sigma) - s.laws.drag(s.u)
        self.surface = [
            (patch, s.given_traction(patch) - s.boundary_residual(patch, s.u))
            for patch in patches
            if not patch.is_dirichlet
        ]
        edges = space.corners[:, None] - space.corners[:, :, None]
        h = np.linalg.norm(edges, axis=3).max(axis=(1, 2))
        drag = np.linalg.eigvalsh(space.drag)[:, 0]

        degree = s.degree + 2 * forms.varies(force)
        points, weights = basix.make_quadrature(
            s.mesh.basix_cell(), s.fine + FINEST if forms.varies(force) else 2 * s.degree
        )
        values = in_cells(s, ufl.as_vector([*self.body, s.pressure]), points).mT
        body = values[:, :d]
        weights = weights / weights.sum()
        self.net_force = volumes[:, None] * (body @ weights)
        self.pressure = values[:, d] ** 2 @ weights

        # Poincaré's constant h / pi is far from sharp. So a stress whose norm is computed balances
        # the polynomial part, and the inequality bounds only the rest.
        basis = _orthonormal(s.mesh.basix_cell(), degree, points)
        modes = np.tensordot(body, basis * weights, (2, 1))
        rest = ((body - np.tensordot(modes, basis, 1)) ** 2 @ weights).sum(axis=1)
        stress = np.tensordot(modes, _lifts(s.mesh.basix_cell(), degree), 1)
        lifted = ((space.jacobian[:, None] @ stress) ** 2).sum(axis=(1, 2, 3))
        by_shear = (np.sqrt(lifted) + h / np.pi * np.sqrt(rest)) ** 2 / viscosity
        square = (body**2 @ weights).sum(axis=1)
        inside = volumes * by_shear / (1 + drag * by_shear / np.where(square, square, 1))

        missed = np.zeros(len(volumes))
        rule = space.element.facet_weights
        for patch, residual in self.surface:
            values = on_sides(s, residual, patch.sides, space.element.facet_points)
            cells = patch.sides[:, 0]
            areas = space.areas[*patch.sides.T]
            np.add.at(self.net_force, cells, areas[:, None] * (rule @ values))
            np.add.at(missed, cells, areas**2 * (rule @ values**2).sum(axis=1))
        # The trace inequality of a simplex, with Cauchy-Schwarz over its facets.
        poincare = (viscosity * (np.pi / h) ** 2 + drag) ** -0.5
        trace = (d + 1) * poincare * (poincare + 2 * h / (d * np.sqrt(viscosity))) / volumes
        self.oscillation = np.sqrt(inside) + np.sqrt(trace * missed)


def _orthonormal(cell: basix.CellType, degree: int, points: NDArray) -> NDArray:
    """Tabulate the polynomials that are orthonormal in the mean. The first is constant."""
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    return table / table[0, 0]


@cache
def _lifts(cell: basix.CellType, degree: int) -> NDArray:
    """Find the least fields with no flux whose divergences are those polynomials, less their means.

    Returns:
        Their components in the same basis, of one degree more: (polynomials, d, modes).
    """
    variant = basix.LagrangeVariant.legendre
    element = basix.create_element(basix.ElementFamily.RT, cell, degree + 1, variant)
    points, weights = basix.make_quadrature(cell, 2 * degree + 2)
    values, *derivatives = element.tabulate(1, points)[:, :, element.entity_dofs[-1][0]]
    lower, higher = (_orthonormal(cell, n, points) * weights for n in (degree, degree + 1))
    divergences = lower @ sum(table[..., i] for i, table in enumerate(derivatives))
    modes = np.einsum("mq,qfa->amf", higher, values)
    orthonormal, factor = np.linalg.qr(modes.reshape(len(modes) * len(higher), values.shape[1]))
    amounts = np.linalg.pinv(divergences[1:] @ np.linalg.inv(factor))
    return np.pad((orthonormal @ amounts).T, ((1, 0), (0, 0))).reshape(len(lower), len(modes), -1)
