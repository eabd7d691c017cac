"""The error of a goal at the higher of two degrees, by a local saturation assumption.

A cell's contribution e to the change between the degrees is its error at the lower less that at
the higher. If one degree more multiplies that error by a saturation constant Q < 1, then

    e Q / (1 - Q)

is left. The error of a goal is the product of those of the solution and of the adjoint, so Q is a
product too. The solution's factor is the ratio of the residual estimators of the two degrees. The
adjoint's is the decay of the coefficients of its flux in an orthonormal basis, the smoothness
indicator of hp-adaptivity, after Mavriplis. Both are taken over the patches of a cell's vertices.
"""

from math import comb

import numpy as np
import ufl
from numpy.typing import NDArray

from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain
from mixedflows.estimators import singular_data
from mixedflows.estimators.estimate import find_estimator
from mixedflows.fem import forms
from mixedflows.fem.evaluation import point_weight
from mixedflows.fem.forms import Expr
from mixedflows.goals.definitions import Goal
from mixedflows.goals.dual import DWREstimate
from mixedflows.goals.terms import ValueAt
from mixedflows.runtime.parallel import synchronize


class Saturation:
    """What one degree more gains, given the solved schemes of two degrees. It is collective."""

    def __init__(self, low: Scheme, high: Scheme) -> None:
        self._high = high
        self._primal = self._decay(_residuals(high), _residuals(low))
        self._at_lid = len(singular_data.jumps(high)) > 0

    def constants(self, found: DWREstimate) -> NDArray[np.float64]:
        """Return a goal's Q in each owned cell."""
        flux = self._high._energy_field
        assert flux is not None
        adjoint = self._decay(*_top_modes(self._high, ufl.replace(flux, found.adjoint)))
        # The modes flatter a singular adjoint, so it never counts as smoother than the solution.
        floor = self._primal
        if self._at_lid:  # There it is smoother, or the goal would be infinite.
            floor = floor * _quotient(adjoint, self._decay(*_top_modes(self._high, flux)))
        longest = self._high._longest_tail
        return np.minimum(self._primal * np.maximum(floor, adjoint), longest / (longest + 1))

    def uncancelled(self, errors: NDArray) -> NDArray[np.float64]:
        """Take the magnitudes of signed errors by vertex patch, and return them to the cells.

        What changes sign from one cell to the next is no error of the goal. This is the partition
        of unity of the DWR method, after Richter and Wick, applied to the cells' sums.
        """
        domain = self._high.marked_mesh
        assert isinstance(domain, Domain)
        net = abs(patch_sums(domain, errors))
        return abs(errors) * _quotient(net, patch_sums(domain, abs(errors))).mean(axis=1)

    def at_points(self, goal: Goal, constants: NDArray) -> NDArray[np.float64]:
        """Return, by owned cell, what the next degree's polynomials may add at a goal's points.

        A point's own cell holds most of the change between the degrees, which can vanish by
        chance. The product of the field's top modes and the next basis functions cannot.
        """
        high = self._high
        errors = np.zeros_like(constants)
        for weight, term in goal.terms:
            if isinstance(term, ValueAt) and not term.is_mean_on(high):
                delta, cells = point_weight(high.mesh, np.array(term.point), high.degree + 1)
                # The coefficients of a delta are the values of the basis at its point.
                [basis] = ufl.algorithms.extract_coefficients(delta)
                first = comb(high.degree + high.dim, high.dim)
                values = np.linalg.norm(forms.cell_values(basis)[cells, first:, 0], axis=1)
                top, below = np.sqrt(_top_modes(high, high._expression(term.field))[:, cells])
                decay = np.maximum(_quotient(top, below), constants[cells])
                errors[cells] += abs(weight) * values * top * decay
        return errors

    def _decay(self, above: NDArray, below: NDArray) -> NDArray[np.float64]:
        """Divide two norms over each owned cell's patches, given their squares by cell."""
        domain = self._high.marked_mesh
        assert isinstance(domain, Domain)
        above = patch_sums(domain, above).sum(axis=1)
        below = patch_sums(domain, below).sum(axis=1)
        return np.sqrt(_quotient(above, below))


def patch_sums(domain: Domain, values: NDArray) -> NDArray[np.float64]:
    """Sum values over the cells round each vertex, on all ranks. Collective.

    Args:
        domain: A mesh of straight cells.
        values: One for each owned cell, or one for each of its corners.

    Returns:
        The sum at each corner of each owned cell.
    """
    layout = domain.mesh.geometry
    nodes = layout.dofmaps[0][: len(values)]
    by_corner = np.broadcast_to(values.T, nodes.T.shape).T  # Transposed, a cell's value is a row.
    sums = np.bincount(nodes.ravel(), by_corner.ravel(), len(layout.x)).astype(float)
    return synchronize(layout.index_map(), sums, add=True)[nodes]


def _residuals(scheme: Scheme) -> NDArray[np.float64]:
    return find_estimator(scheme, "scaled")(scheme).indicators ** 2


def _quotient(above: NDArray, below: NDArray) -> NDArray[np.float64]:
    """Divide, with a result of at most one."""
    return np.divide(above, below, out=np.ones_like(above), where=above < below)


def _top_modes(scheme: Scheme, field: Expr) -> NDArray[np.float64]:
    """Sum the squares of a field's modes of the scheme's degree, and of the one below, by cell."""
    modal = forms.dg_space(scheme.mesh, scheme.degree, field.ufl_shape, modal=True)
    coefficients = forms.cell_values(forms.interpolate(modal, field))
    squares = (coefficients[: geometry.owned(scheme.mesh, scheme.dim)] ** 2).sum(axis=2)
    # The basis is ordered by degree, and so many polynomials have less than each.
    starts = [comb(degree + scheme.dim - 1, scheme.dim) for degree in range(scheme.degree + 1)]
    return np.add.reduceat(squares, starts, axis=1).T[[-1, -2]]
