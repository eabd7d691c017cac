"""Residual estimators of the pseudostress method, after Gatica, Márquez and Sánchez."""

import ufl
from ufl import div, dot, grad

from mixedflows.conditions import STRESS, VELOCITY
from mixedflows.data.patches import Patch
from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.residuals import Residuals, curl_squared, harmonic
from mixedflows.estimators.singular_data import weighted_estimate
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square, tangential
from mixedflows.schemes.pseudostress.base import Pseudostress
from mixedflows.schemes.pseudostress.stress import StressScheme


def residuals(scheme: StressScheme) -> Residuals:
    """Choose a quadrature that is exact for |G|^2 if the coefficients are constant in each cell."""
    return Residuals(
        scheme, forms.quadrature(2 * scheme.field_degree, scheme.laws.zero_shear_viscosity)
    )


def momentum(s: StressScheme) -> Expr:
    """|f + div sigma - R(u)|^2, in a cell."""
    return square(s.force + div(s.sigma) - s.laws.drag(s.u))


def gradient(s: StressScheme) -> Expr:
    """|grad u - G|^2, in a cell."""
    return square(grad(s.u) - s.velocity_gradient)


def boundary_gradient(s: StressScheme) -> list[tuple[Patch, Expr]]:
    """|(grad g - G)_t|^2 where u = g; |(G^T n)_t|^2 where u.n = 0; |G_tt|^2 where u_t = 0."""
    given = [
        (p, square(tangential(grad(p.value) - s.velocity_gradient, s.n)))
        for p in s._dirichlet_patches
    ]
    given += [
        (p, square(tangential(s.surface_gradient(p).T, s.n)))
        for p in s._prescribing(STRESS, VELOCITY)
    ]
    return given + [
        (p, square(tangential(dot(s.n, s.velocity_gradient), s.n)))
        for p in s._prescribing(VELOCITY, STRESS)
    ]


def boundary_velocity(s: StressScheme) -> list[tuple[Patch, Expr]]:
    """|g - u|^2 where u = g; |u.n|^2 where u.n = 0; |u_t|^2 where u_t = 0."""
    given = [(p, square(p.value - s.u)) for p in s._dirichlet_patches]
    given += [(p, square(tangential(s.u, s.n))) for p in s._prescribing(STRESS, VELOCITY)]
    return given + [(p, square(dot(s.u, s.n))) for p in s._prescribing(VELOCITY, STRESS)]


def traction(s: StressScheme) -> list[tuple[Patch, Expr]]:
    """|t - sigma n|^2 where that is given, less (u.n) u at an outlet."""
    patches = [patch for patch in s.patches if not patch.is_dirichlet]
    return [(p, square(s.given_traction(p) - s.boundary_residual(p, s.u))) for p in patches]


def theta_terms(s: StressScheme, r: Residuals) -> dict[str, ufl.Form]:
    """Return the squares that sum to the Stokes paper's theta^2."""
    return {
        "momentum": r.cells(momentum(s), s.force),
        "curl": r.cells(r.h**2 * curl_squared(s.velocity_gradient)),
        "gradient": r.cells(r.h**2 * gradient(s)),
        "jump": r.facets(r.tangential_jump(s.velocity_gradient)),
        "boundary_gradient": r.boundary(boundary_gradient(s)),
        "boundary_velocity": r.boundary(boundary_velocity(s)),
        "traction": r.boundary(traction(s)),
    }


def scaled_terms(s: StressScheme, r: Residuals) -> dict[str, ufl.Form]:
    """Weigh each residual by the local viscosity nu and drag coefficient alpha.

    A cell is in the Stokes regime where alpha h^2 < nu, and in the Darcy regime elsewhere.
    """
    nu, alpha = s.energy_weights
    cell, facet = r.scaled_weights
    viscous = nu * (ufl.pi * (s.degree + 1) / r.h) ** 2
    return {
        "momentum": r.cells(momentum(s) / (viscous + alpha), s.force, s.laws.drag(s.u)),
        "curl": r.cells(nu * cell * curl_squared(s.velocity_gradient)),
        "gradient": r.cells(ufl.min_value(alpha * cell, nu) * gradient(s)),
        "jump": r.facets(facet * harmonic(nu) * r.tangential_jump(s.velocity_gradient)),
        "velocity_jump": r.facets(facet * harmonic(alpha) * square(ufl.jump(s.u))),
        "boundary_gradient": r.boundary((p, 2 * facet * nu * f) for p, f in boundary_gradient(s)),
        "boundary_velocity": r.boundary(
            (p, 2 * facet * alpha * f) for p, f in boundary_velocity(s)
        ),
        "traction": r.boundary(
            (p, facet * f / (nu * ufl.sqrt(1 + alpha / viscous))) for p, f in traction(s)
        ),
    }


@estimator(Pseudostress, "scaled")
def scaled(scheme: StressScheme) -> Estimate:
    """Estimate the error in the energy norm."""
    r = residuals(scheme)
    return weighted_estimate(r, **scaled_terms(scheme, r))
