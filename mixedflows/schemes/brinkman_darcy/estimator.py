"""Residual estimators for Brinkman-Darcy flow, after Alvarez, Gatica and Ruiz-Baier (2017).

The paper's estimator also has h_e |r_t|^2 on walls. That term does not vanish with the error, since
r tends to grad p there, and is left out. Its jump of u.n across the interface is added.
"""

from dataclasses import replace

import ufl
from ufl import curl, div, dot, grad

from mixedflows.estimators import porous as shared
from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.residuals import Residuals, curl_squared, harmonic
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square, tangential
from mixedflows.runtime.parallel import total
from mixedflows.schemes.brinkman_darcy.scheme import CoupledScheme, MortarScheme


def vorticity(s: CoupledScheme) -> Expr:
    """|curl u - w|^2, in a Brinkman cell."""
    return s.chi * square(curl(s.velocity) - s.vorticity)


def vorticity_divergence(s: CoupledScheme) -> Expr:
    """|div w|^2, in a Brinkman cell in 3D."""
    return s.chi * div(s.vorticity) ** 2 if s.dim == 3 else ufl.zero()


def velocity_jump(s: CoupledScheme, r: Residuals) -> Expr:
    """|[u]_t|^2, between Brinkman cells."""
    return s.chi("+") * s.chi("-") * r.tangential_jump(s.velocity)


def vorticity_jump(s: CoupledScheme) -> Expr:
    """|[w].n|^2, between Brinkman cells in 3D."""
    return s.chi("+") * s.chi("-") * ufl.jump(s.vorticity, s.n) ** 2 if s.dim == 3 else ufl.zero()


def boundary_vorticity(s: CoupledScheme, r: Residuals, weight: Expr, curl_weight: Expr) -> ufl.Form:
    """The weighted sum of |(w0 - w)_t|^2 and |curl(w0 - w).n|^2, around the Brinkman regions."""
    error = s.boundary_vorticity - s.vorticity
    along = tangential(error, s.n) if s.dim == 3 else error
    integrand = weight * square(along) + curl_weight * dot(curl(error), s.n) ** 2
    return r.sides(integrand, forms.on_sides(s.mesh, 1, s.rim))


def paper_terms(s: CoupledScheme, r: Residuals, weight: Expr) -> dict[str, ufl.Form]:
    """Return the squares that sum to Theta^2, with a weight on those that grow with alpha."""
    # With a multiplier, the interface has terms of its own.
    counted = 1 - ufl.jump(s.chi) ** 2 if isinstance(s, MortarScheme) else 1
    terms = {
        "mass": r.cells(shared.mass(s)),
        "gradient": r.cells(r.h**2 * square(s.pressure_gradient - grad(s.p))),
        "curl": r.cells(weight * r.h**2 * curl_squared(s.pressure_gradient)),
        "jump": r.facets(counted * harmonic(weight) * r.tangential_jump(s.pressure_gradient)),
        "vorticity": r.cells(r.h**2 * (vorticity(s) + vorticity_divergence(s))),
        "vorticity_jump": r.facets(velocity_jump(s, r) + vorticity_jump(s)),
        "boundary_gradient": r.boundary(shared.boundary_gradient(s, s.pressure_gradient)),
        "boundary_pressure": r.boundary(shared.boundary_pressure(s)),
    }
    if isinstance(s, MortarScheme):
        brinkman, darcy = (forms.on_sides(s.mesh, *pair) for pair in enumerate(s.interface_sides))
        gradient = square(tangential(s.pressure_gradient, s.n) - s.multiplier.gradient())
        mismatch = weight * gradient + (s.p - s.multiplier.function) ** 2
        terms["multiplier"] = r.sides(mismatch, brinkman) + r.sides(mismatch, darcy)
        terms["normal_jump"] = r.sides(dot(s.jump, s.n) ** 2, brinkman)
    return terms


@estimator(CoupledScheme, "paper")
def theta(s: CoupledScheme) -> Estimate:
    """The paper's estimator. The term of the datum w0 is reported, and is not in the total."""
    r = shared.residuals(s)
    one = forms.constant(s.mesh, 1)
    squares = r.evaluate(**paper_terms(s, r, one), datum=boundary_vorticity(s, r, one, one))
    datum = total(s.mesh.comm, squares.pop("datum")) ** 0.5
    estimate = Estimate.from_squares(s, squares)
    return replace(estimate, terms={**estimate.terms, "boundary_vorticity": datum})


@estimator(CoupledScheme, "scaled")
def scaled(s: CoupledScheme) -> Estimate:
    """Estimate the error in the energy norm.

    The vorticity's residuals weigh as the viscosity in a cell where drag dominates, and as
    alpha h^2 where viscosity does.
    """
    r = shared.residuals(s)
    alpha = s.isotropic_alpha
    cell, facet = r.scaled_weights
    lesser = ufl.min_value(alpha * cell, s.nu)
    jumps = harmonic(lesser / cell) * velocity_jump(s, r) + harmonic(s.nu) * vorticity_jump(s)
    terms = shared.scaled_terms(s, r, s.pressure_gradient, 1 - ufl.jump(s.chi) ** 2) | {
        "vorticity": r.cells(lesser * vorticity(s) + s.nu * cell * vorticity_divergence(s)),
        "vorticity_jump": r.facets(facet * jumps),
        "boundary_vorticity": boundary_vorticity(s, r, facet * s.nu, facet * s.nu**2 / alpha),
    }
    if isinstance(s, MortarScheme):
        ds = forms.on_sides(s.mesh, 1, s.interface_sides[0])
        terms["normal_jump"] = r.sides(facet * alpha * dot(s.jump, s.n) ** 2, ds)
    return r.estimate(**terms)


@estimator(CoupledScheme, "balanced")
def balanced(s: CoupledScheme) -> Estimate:
    """The paper's estimator, with the terms that grow with alpha divided by it.

    Those otherwise swamp the error of the pressure. This is a guide to marking, and has no proof.
    """
    r = shared.residuals(s)
    return r.estimate(**paper_terms(s, r, s.isotropic_alpha**-2))
