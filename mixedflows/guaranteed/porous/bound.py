"""The Prager-Synge (hypercircle) bound for linear Darcy flow, by potential reconstruction.

For any continuous pressure P with the given boundary values, the energy error e of u obeys

    e^2 <= |alpha^(-1/2) (f - alpha u - grad P)|^2 + oscillation^2

where the oscillation bounds what u misses of the source and of the given flux. P is the best fit of
degree k + 2. The bound holds however inexactly that is solved for.
"""

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import div, dot, grad, inner

from mixedflows.conditions import ROBIN, STRESS, VELOCITY
from mixedflows.data.values import Role
from mixedflows.discrete import reconstruction
from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.residuals import Residuals
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.guaranteed import assumptions
from mixedflows.guaranteed.nodes import in_cells
from mixedflows.guaranteed.porous.fit import continuous_pressure
from mixedflows.runtime.parallel import total
from mixedflows.schemes.darcy.scheme import DarcyScheme

LARGEST_MISFIT = 0.03, 1e-8
"""P may miss the given pressure by these fractions of the bound and of the flow, together."""


@estimator(DarcyScheme, "guaranteed")
def guaranteed(s: DarcyScheme) -> Estimate:
    """Bound the error in the energy norm from above."""
    require_assumptions(s)
    return PorousHypercircle.of(s).bound


def require_assumptions(s: DarcyScheme) -> None:
    """Refuse a problem that the proof does not cover, as far as that shows before it is solved."""
    model = s.model
    if model.barus:
        raise InputError("guaranteed bounds need linear Darcy flow, with barus = 0")
    if model.wells or s._prescribing(ROBIN):
        raise InputError(
            "guaranteed bounds take no Well and no Leaky boundary; adapt with a goal estimates "
            "the error of a flux or a pressure there"
        )
    if name := s.unpublished_term:
        raise InputError(f"guaranteed bounds take no {name}; adapt with a goal estimates the error")
    assumptions.require_plain_conditions(s)
    assumptions.require_straight(s)
    if s.split:
        raise InputError("guaranteed bounds need the flux to hold on each facet: use no multiplier")
    _ = s.source  # It is read when first asked for.
    assumptions.require_grids_followed(s)
    assumptions.require_smooth_in_cells(s, {Role.PERMEABILITY, Role.VISCOSITY})


class PorousHypercircle:
    """A solved scheme, a continuous pressure P near it, and the terms of the bound in each cell.

    Attributes:
        pressure: P.
        mismatch: f - alpha u - grad P.
        distances: Its norm in each cell.
        data_errors: The oscillation in each cell, of the source and of the given flux.
        remainder: An estimate of the Dirichlet data error: the given pressure that P misses.
        bound: The bound on the error.
    """

    def __init__(self, s: DarcyScheme) -> None:
        self.pressure = pressure = continuous_pressure(s)
        degree = pressure.ufl_element().degree
        r = Residuals(s, forms.quadrature(2 * degree - 2, s.alpha, s.force))
        self.mismatch = mismatch = s.pressure_gradient - grad(pressure)
        missed = ((p, _beyond_round_off(p.value, pressure) ** 2) for p in s._prescribing(STRESS))
        inverse = (2 * degree) ** 2 / (s.isotropic_alpha * r.h_facet**2)
        squares = r.evaluate(
            mismatch=r.cells(inner(s.mobility * mismatch, mismatch)),
            boundary_pressure=r.boundary((p, inverse * f) for p, f in missed),
        )
        self.remainder = total(s.mesh.comm, squares.pop("boundary_pressure")) ** 0.5
        squares["oscillation"] = _oscillation(s)
        self.distances, self.data_errors = map(np.sqrt, squares.values())
        self.bound = Estimate.from_squares(s, squares)

    @classmethod
    def of(cls, s: DarcyScheme) -> "PorousHypercircle":
        """Fit the solution of a user's problem, whose assumptions have been checked."""
        found = cls(s)
        if found.remainder > np.dot(LARGEST_MISFIT, (found.bound.total, s.energy())):
            raise InputError(
                "there is no guaranteed bound: the given pressure jumps along the boundary, or "
                "varies faster than the facets there resolve. Make it continuous, or refine the "
                "mesh"
            )
        return found


def _beyond_round_off(given: Expr, found: Expr) -> Expr:
    """Return by how much two pressures differ, less what their common level leaves in doubt."""
    return ufl.max_value(abs(given - found) - 1e-14 * abs(given), 0)


def _oscillation(s: DarcyScheme) -> NDArray:
    """Return the square of the oscillation in each owned cell.

    The trace inequality is far from sharp. So most of the flux that u misses is carried into the
    cells by a lifting whose norm is computed, and the inequality bounds only the rest.
    """
    r = Residuals(s, 2 * s.degree)
    velocity = s.velocity
    terms = {}
    if varying := [patch for patch in s._prescribing(VELOCITY) if forms.varies(patch.value)]:
        lift = reconstruction.lift(s, [(p, p.value - dot(velocity, s.n)) for p in varying])
        velocity = velocity + lift
        terms["lift"] = forms.square(lift) * r.z * s.dx(s.fine)
        r = Residuals(s, 2 * s.degree + 4)
    poincare = r.h / ufl.pi  # Payne and Weinberger's constant of a convex cell.
    height = ufl.CellVolume(s.mesh) / ufl.FacetArea(s.mesh)
    # For a function of mean zero on a simplex; with Cauchy-Schwarz over the facets of one cell.
    trace = (s.dim + 1) * (poincare**2 + 2 / s.dim * r.h * poincare) / (height * r.h_facet)
    squares = r.evaluate(
        source=r.cells((poincare * (s.source - s.imbalance - div(velocity))) ** 2, s.source),
        flux=r.boundary(
            (p, trace * (p.value - dot(velocity, s.n)) ** 2) for p in s._prescribing(VELOCITY)
        ),
        **terms,
    )
    return _largest_alpha(s) * sum(map(np.sqrt, squares.values())) ** 2


def _largest_alpha(s: DarcyScheme) -> NDArray:
    """Return alpha's largest eigenvalue in each owned cell; where it varies, over some points."""
    points, _ = basix.make_quadrature(s.mesh.basix_cell(), forms.quadrature(0, s.alpha))
    values = in_cells(s, s.alpha, points)
    return (np.linalg.eigvalsh(values)[..., -1] if s.alpha.ufl_shape else values).max(axis=1)
