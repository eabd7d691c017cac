"""Residual estimators for Darcy flow: that of Gatica, Ruiz-Baier and Tierra, and a scaled one."""

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import dot, grad

from mixedflows.data.patches import Patch
from mixedflows.domain import geometry
from mixedflows.estimators import porous as shared
from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.metric import TINY, Metric
from mixedflows.estimators.residuals import CELL_WEIGHT, Residuals, curl_squared
from mixedflows.exceptions import InputError
from mixedflows.fem import forms, jit
from mixedflows.fem.forms import Expr, square, tangential
from mixedflows.schemes.darcy.scheme import DarcyScheme
from mixedflows.schemes.darcy.variants import MultiplierScheme


def theta_terms(s: DarcyScheme, r: Residuals) -> dict[str, ufl.Form]:
    """Return the squares that sum to theta^2. Those in p take the scale of the paper's unknown."""
    if name := s.unpublished_term:
        raise InputError(f"estimator='paper' does not cover the {name}; leave out the estimator")
    scale = s.paper_scale**2
    on_pressure_boundary = (
        shared.boundary_gradient(s, s.pressure_gradient),
        shared.boundary_pressure(s),
    )
    gradient, value = (
        r.boundary((p, scale * f) for p, f in terms) for terms in on_pressure_boundary
    )
    return {
        "mass": r.cells(shared.mass(s), s.source),
        "gradient": r.cells(scale * r.h**2 * square(s.pressure_gradient - grad(s.p))),
        "curl": r.cells(scale * r.h**2 * curl_squared(s.pressure_gradient)),
        "jump": r.facets(scale * r.tangential_jump(s.pressure_gradient)),
        "boundary_gradient": gradient,
        "boundary_pressure": value,
        "flux": r.boundary(shared.flux(s)),
        **(
            {"leak": r.boundary((p, scale * square(leak(s, p))) for p in s.leaks)}
            if s.leaks
            else {}
        ),
    }


def leak(s: DarcyScheme, patch: Patch) -> Expr:
    """(r - grad p_L)_t, where p_L is the potential that drives u.n through a leaky boundary."""
    inside = s.boundary_pressure(patch) + s.leak_drop(patch)
    return tangential(s.pressure_gradient - grad(inside), s.n)


def scaled_leak(s: DarcyScheme, r: Residuals, patch: Patch) -> Expr:
    """Weigh that as a given pressure's residual, or by the layer's conductance if that is less."""
    gradient = leak(s, patch)
    _, facet = r.scaled_weights
    in_medium = 2 * facet * Metric(r, s.mobility).along(gradient)
    return _in_series(s, in_medium, r.h_facet * square(gradient), s.leaks[patch])


def _in_series(s: DarcyScheme, in_medium: Expr, in_layer: Expr, resistance: Expr) -> Expr:
    """Combine a residual's weight in the medium with that in a thin layer: the lesser counts."""
    in_layer *= CELL_WEIGHT / forms.constant(s.mesh, s.degree + 1) ** 3  # Times the conductance.
    return in_medium * (in_layer / (in_layer + resistance * in_medium + TINY))


def leakage_terms(s: DarcyScheme, r: Residuals, leakance: Expr) -> dict[str, ufl.Form]:
    """Return the residual of mass with the leakage in it, and an estimate of c |p - p_h|^2.

    That error is about the first Legendre mode beyond degree k, whose gradient is r - grad p.
    """
    k = s.degree
    d = s.dim
    metric = Metric(r, s.mobility)
    sink = s.sink(s.pressure)
    stiffness = (ufl.pi * (k + 1)) ** 2 / metric.longest + leakance
    gradient = s.pressure_gradient - grad(s.p)
    # A linear function's variance in a simplex, and how that falls for the higher modes.
    variance = sum(dot(edge, gradient) ** 2 for edge in metric.edges) / ((d + 1) ** 2 * (d + 2))
    variance *= 6 / ((2 * k + 3) * (k + 1) * (k + 2))
    return {
        "mass": r.cells((s.source - sink - s.div(s.u)) ** 2 / stiffness, s.source, sink),
        "leakage": r.cells(leakance * variance / (1 - s.gamma * s.p) ** 2, leakance),
    }


def barrier_terms(s: DarcyScheme, r: Residuals, jump: ufl.Form) -> dict[str, ufl.Form]:
    """Take the barriers out of the term of the jumps, and measure what their own law leaves.

    The pressure is continuous at the middle of a wall. A sealed one has no residual.
    """
    _, facet = r.scaled_weights
    plain = np.ones(geometry.local(s.mesh, s.dim - 1), dtype=bool)
    walls = ufl.Form([])
    for barrier in s.barriers:
        plain[barrier.facets] = False
        if (half := barrier.resistance) is not None:
            gradient = s.pressure_gradient - grad(half * dot(s.u, s.n))
            in_medium = facet * Metric(r, s.mobility).jump(gradient)
            in_layer = r.h_facet("+") * r.tangential_jump(gradient) / 2  # Each cell takes half.
            residual = _in_series(s, in_medium, in_layer, half("+") + half("-"))
            walls += _on_facets(s, r.facets(residual), barrier.facets)
    return {"jump": _on_facets(s, jump, np.flatnonzero(plain)), "barrier": walls}


def _on_facets(s: DarcyScheme, form: ufl.Form, facets: NDArray) -> ufl.Form:
    """Confine a form over all interior facets to those among some local ones."""
    facets = facets[facets < geometry.owned(s.mesh, s.dim - 1)]
    first, second = geometry.facet_cells(s.mesh, facets).T
    pairs = np.hstack([geometry.sides(s.mesh, facets, cells) for cells in (first, second)])
    chosen = jit.Entities(pairs[first != second])
    return ufl.Form(
        [i.reconstruct(subdomain_id=1, subdomain_data=chosen) for i in form.integrals()]
    )


def multiplier_gradient(s: MultiplierScheme) -> Expr:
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
    r = shared.residuals(s)
    scale = s.paper_scale**2
    gradient = scale * multiplier_gradient(s)
    value = scale * (s.multiplier.function - s.p) ** 2
    return r.estimate(
        **theta_terms(s, r),
        multiplier_gradient=r.boundary((patch, gradient) for patch in s.flux_patches),
        multiplier=r.boundary((patch, value) for patch in s.flux_patches),
    )


@estimator(DarcyScheme, "scaled")
def scaled(s: DarcyScheme) -> Estimate:
    """Estimate the error in the energy norm."""
    r = shared.residuals(s)
    alpha = s.isotropic_alpha
    terms = shared.scaled_terms(s, r, s.pressure_gradient)
    cell, facet = r.scaled_weights
    if s.model.barus:  # The error of p then acts on the flow as a force.
        coupling = s.gamma**2 * square(s.force) / alpha
        terms["gradient"] = r.cells(cell * coupling * square(s.pressure_gradient - grad(s.p)))
    if isinstance(s, MultiplierScheme):
        gradient = 2 * facet / alpha * multiplier_gradient(s)
        terms["multiplier_gradient"] = r.boundary((patch, gradient) for patch in s.flux_patches)
    if s.leaks:
        terms["leak"] = r.boundary((patch, scaled_leak(s, r, patch)) for patch in s.leaks)
    if s.leakage:
        terms |= leakage_terms(s, r, s.leakage[0])
    if s.barriers:
        terms |= barrier_terms(s, r, terms["jump"])
    wells = {} if s.wells is None else {"wells": s.wells.unresolved}
    return Estimate.from_squares(s, r.evaluate(**terms) | wells)
