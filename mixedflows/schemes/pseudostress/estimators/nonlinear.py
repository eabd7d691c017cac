"""Residual estimators for nonlinear Brinkman flow, after Munar and Sequeira."""

import ufl

from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.residuals import Residuals
from mixedflows.estimators.singular_data import weighted_estimate
from mixedflows.fem.forms import Expr, square
from mixedflows.schemes.pseudostress.estimators import base as shared
from mixedflows.schemes.pseudostress.gradient import GradientScheme
from mixedflows.schemes.pseudostress.nonlinear import NonlinearScheme


def residuals(s: GradientScheme) -> Residuals:
    """Choose a quadrature that is exact for the square of a field."""
    return Residuals(s, 2 * s.field_degree)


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
