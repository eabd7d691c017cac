"""The estimators of nonlinear Brinkman flow, on simplices and on polygons."""

import ufl

from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.pseudostress import base as shared
from mixedflows.estimators.residuals import Residuals
from mixedflows.estimators.singular_data import weighted_estimate
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square
from mixedflows.schemes.pseudostress.gradient import GradientScheme
from mixedflows.schemes.pseudostress.nonlinear import NonlinearScheme
from mixedflows.schemes.vem.scheme import VirtualScheme

STABILIZATION_WEIGHT = 1 / 8
"""Fitted, so that the effectivity on polygons is that on triangles."""


def residuals(s: GradientScheme) -> Residuals:
    """On polygons, h is their diameter. Nothing jumps across the facets inside them."""
    r = Residuals(s, 2 * s.field_degree)
    if isinstance(s, VirtualScheme):
        r.h = s.diameter
    return r


def paper_terms(s: GradientScheme, r: Residuals) -> dict[str, ufl.Form]:
    """Add to the terms of Stokes flow |dev sigma - mu(|t|) t|^2. "momentum" is the paper's L4."""
    stokes = shared.theta_terms(s, r)
    return {**stokes, "law": r.cells(square(s.law_residual(s.pseudostress)), s.t)}


def scaled_terms(s: GradientScheme, r: Residuals, sigma: Expr) -> dict[str, ufl.Form]:
    """Add |dev sigma - mu t|^2 / (mu + alpha l^2), with l = h / (pi (k + 1))."""
    mu, alpha = s.energy_weights
    stiffness = mu + alpha * (r.h / (ufl.pi * (s.degree + 1))) ** 2
    law = r.cells(square(s.law_residual(sigma)) / stiffness, s.t, alpha)
    return {**shared.scaled_terms(s, r), "law": law}


@estimator(NonlinearScheme, "paper")
def paper(s: GradientScheme) -> Estimate:
    """Estimate the error of t and u in L2, and of sigma in H(div)."""
    r = residuals(s)
    return r.estimate(**paper_terms(s, r))


@estimator(NonlinearScheme, "scaled")
def scaled(s: GradientScheme) -> Estimate:
    """Estimate the error in the energy norm."""
    r = residuals(s)
    return weighted_estimate(r, **scaled_terms(s, r, s.sigma))


@estimator(VirtualScheme, "paper")
def virtual_paper(s: VirtualScheme) -> Estimate:
    """Add L1^2 = S(sigma, sigma), L2^2 = |sigma* - P sigma|^2, L3^2 = |div(sigma - sigma*)|^2."""
    r = residuals(s)
    return r.estimate(
        **paper_terms(s, r),
        stabilization=r.cells(s.stabilization),
        projection=r.cells(square(s.pseudostress - s.projection)),
        divergence=r.cells(square(ufl.div(s.sigma - s.pseudostress))),
    )


@estimator(VirtualScheme, "scaled")
def virtual_scaled(s: VirtualScheme) -> Estimate:
    """Add S(sigma, sigma) / c, the stabilisation's share of the energy, with a fitted weight."""
    r, weight = residuals(s), forms.constant(s.mesh, STABILIZATION_WEIGHT)
    stabilization = r.cells(weight * s.stabilization / s.stiffness)
    terms = scaled_terms(s, r, s.projection)
    return weighted_estimate(r, **terms, stabilization=stabilization)
