"""Residual estimators for Darcy flow."""

import ufl
from ufl import grad

from mixedflows.conditions import Flux, Patch
from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.porous import base as shared
from mixedflows.estimators.porous.metric import TINY, Metric
from mixedflows.estimators.residuals import CELL_WEIGHT, Residuals, curl_squared
from mixedflows.fem import forms
from mixedflows.fem.forms import square, tangential
from mixedflows.schemes.porous.darcy import DarcyScheme, MultiplierScheme


def theta_terms(s: DarcyScheme, r: Residuals) -> dict[str, ufl.Form]:
    """Return the squares that sum to theta^2. Those in p take the scale of the paper's unknown."""
    scale = s.paper_scale**2
    on_pressure_boundary = (
        shared.boundary_gradient(s, s.pressure_gradient),
        shared.boundary_pressure(s),
    )
    slope, value = (r.boundary((p, scale * f) for p, f in terms) for terms in on_pressure_boundary)
    return {
        "mass": r.cells(shared.mass(s), s.source),
        "gradient": r.cells(scale * r.h**2 * square(s.pressure_gradient - grad(s.p))),
        "curl": r.cells(scale * r.h**2 * curl_squared(s.pressure_gradient)),
        "jump": r.facets(scale * r.tangential_jump(s.pressure_gradient)),
        "boundary_gradient": slope,
        "boundary_pressure": value,
        "flux": r.boundary(shared.flux(s)),
        **(
            {"leak": r.boundary((p, scale * square(leak(s, p))) for p in s.leaks)}
            if s.leaks
            else {}
        ),
    }


def leak(s: DarcyScheme, patch: Patch) -> ufl.core.expr.Expr:
    """(r - grad p_L)_t, where p_L is the potential that drives u.n through a leaky boundary."""
    inside = s.boundary_pressure(patch) + s.leak_drop(patch)
    return tangential(s.pressure_gradient - grad(inside), s.n)


def scaled_leak(s: DarcyScheme, r: Residuals, patch: Patch) -> ufl.core.expr.Expr:
    """Weigh that as a given pressure's residual, or as the layer's own flow if that is cheaper."""
    slope, (_, facet) = leak(s, patch), r.scaled_weights
    order = forms.constant(s.mesh, s.degree + 1)
    in_medium = 2 * facet * Metric(r, s.mobility).along(slope)
    in_layer = CELL_WEIGHT / order**3 * r.h_facet * square(slope)  # Times the conductance.
    return in_medium * (in_layer / (in_layer + s.leaks[patch] * in_medium + TINY))


def multiplier_gradient(s: MultiplierScheme) -> ufl.core.expr.Expr:
    """|(r - grad lambda)_t|^2, where the flux is given."""
    return square(tangential(s.pressure_gradient, s.n) - s.multiplier.gradient())


@estimator(DarcyScheme, "paper")
def theta(s: DarcyScheme) -> Estimate:
    """Estimate the error of the scheme whose flux is set in the space."""
    r = shared.residuals(s)
    return r.estimate(**theta_terms(s, r))


@estimator(MultiplierScheme, "paper")
def theta_with_multiplier(s: MultiplierScheme) -> Estimate:
    """Add the terms by which the multiplier differs from the trace of p."""
    r, scale = shared.residuals(s), s.paper_scale**2
    slope, value = scale * multiplier_gradient(s), scale * (s.multiplier.function - s.p) ** 2
    return r.estimate(
        **theta_terms(s, r),
        multiplier_gradient=r.boundary((patch, slope) for patch in s.on(Flux)),
        multiplier=r.boundary((patch, value) for patch in s.on(Flux)),
    )


@estimator(DarcyScheme, "scaled")
def scaled(s: DarcyScheme) -> Estimate:
    """Estimate the error in the energy norm."""
    r, alpha = shared.residuals(s), s.isotropic_alpha
    terms = shared.scaled_terms(s, r, s.pressure_gradient)
    cell, facet = r.scaled_weights
    if s.model.barus:  # The error of p then acts on the flow as a force.
        coupling = s.gamma**2 * square(s.force) / alpha
        terms["gradient"] = r.cells(cell * coupling * square(s.pressure_gradient - grad(s.p)))
    if isinstance(s, MultiplierScheme):
        slope = 2 * facet / alpha * multiplier_gradient(s)
        terms["multiplier_gradient"] = r.boundary((patch, slope) for patch in s.on(Flux))
    if s.leaks:
        terms["leak"] = r.boundary((patch, scaled_leak(s, r, patch)) for patch in s.leaks)
    wells = {} if s.wells is None else {"wells": s.wells.unresolved}
    return Estimate.from_squares(s, r.evaluate(**terms) | wells)
