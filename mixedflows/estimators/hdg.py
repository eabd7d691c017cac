"""A pressure-robust estimator for the HDG scheme, in the energy norm.

The momentum residual R = f + div sigma - R(u) - density G u should be the gradient of p. Only its
curl and its tangential jumps are measured, after Lederer, Merdon and Schöberl (2019), so neither
the pressure nor a gradient in the force enters. The weights are observed, not proved.
"""

import ufl
from ufl import div, dot, grad

from mixedflows.conditions import Flux, Outlet, Patch, Pressure, PseudoTraction, Slip, Velocity
from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.residuals import Residuals, curl_squared
from mixedflows.estimators.singular_data import weighted_estimate
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square, tangential, trace_free
from mixedflows.schemes.hdg.scheme import HDGScheme
from mixedflows.schemes.viscous import OPEN

RESIDUAL_WEIGHT, GRADIENT_JUMP_WEIGHT, VISCOUS_STIFFNESS = 1 / 16, 1 / 8, 16
"""Fitted, for an effectivity near one from Stokes to Darcy flow."""


@estimator(HDGScheme, "scaled")
def scaled(s: HDGScheme) -> Estimate:
    """Estimate the error in the energy norm. "layer" is that of unresolved porous layers."""
    laws, gradient, sigma, n = s.laws, s.velocity_gradient, trace_free(s.s), s.n
    nonlinear = laws.density is not None or laws.forchheimer is not None
    degree = forms.quadrature(2 * s.degree + 2 + 2 * nonlinear, laws.at_rest, *laws.drag_data)
    r = Residuals(s, degree)
    nu, length, alpha = laws.viscosity(gradient), r.h / (s.degree + 1), laws.resistance(s.u)

    residual, stiffness = s.force + div(sigma) - laws.drag(s.u), VISCOUS_STIFFNESS * nu / length**2
    if alpha is not None:
        stiffness += forms.isotropic(alpha)
    if laws.density is not None:
        residual -= laws.density * dot(gradient, s.u)
        stiffness += laws.density * ufl.sqrt(square(s.u)) / length

    # Along a facet, this is the slope of p - n.sigma n, which is the same from both sides.
    slope = residual - _normal_slope(sigma, n)
    stiffer, softer = ufl.max_value(stiffness("+"), stiffness("-")), ufl.min_value(nu("+"), nu("-"))
    across = ufl.avg(length) / (2 * r.h_facet("+"))  # Each of the two cells takes half.
    outer = length / r.h_facet
    terms = {
        "momentum": r.cells(
            RESIDUAL_WEIGHT * length**2 / stiffness * curl_squared(residual), s.force
        ),
        "curl": r.cells(RESIDUAL_WEIGHT * nu * length**2 * curl_squared(gradient)),
        "momentum_jump": r.facets(RESIDUAL_WEIGHT * across / stiffer * r.tangential_jump(slope)),
        "jump": r.facets(GRADIENT_JUMP_WEIGHT * across * softer * r.tangential_jump(gradient)),
        "traction": r.boundary(
            (p, RESIDUAL_WEIGHT * outer / stiffness * _traction(s, p, residual))
            for p in s.on(*OPEN)
        ),
        "boundary_gradient": r.boundary(
            (p, GRADIENT_JUMP_WEIGHT * outer * nu * _boundary_gradient(s, p))
            for p in s.on(Velocity, Flux, Slip, Pressure)
        ),
    }
    if alpha is not None:
        beta = s.terms.layer_friction(laws.pore_viscosity(s.u), alpha)
        slip = s.velocities(s.u, s.u_hat).slip
        terms["layer"] = beta * square(slip) * r.z * s.skeleton.ds(degree=r.degree)
    if s.g is not None:
        terms["law"] = r.cells(square(sigma - laws.viscous_stress(gradient)) / nu)
    return weighted_estimate(r, **terms)


def _normal_slope(tensor: Expr, n: Expr) -> Expr:
    """Return the gradient of n.tensor n, for a fixed n."""
    return dot(n, dot(n, grad(tensor)))


def _traction(s: HDGScheme, patch: Patch, residual: Expr) -> Expr:
    """Return the square of how far the residual is from the slope that a Neumann datum gives p."""
    stress, n = trace_free(s.s), s.n
    if isinstance(patch.condition, Outlet) and s.laws.symmetric:
        stress /= 2
    if isinstance(patch.condition, PseudoTraction):
        stress -= s.laws.momentum_flux(s.u)
    given = isinstance(patch.condition, Pressure)
    datum = -grad(patch.value) if given else dot(n, grad(patch.value))
    # On a curved boundary, n turns as well.
    turning = dot(n, stress + stress.T) - (0 * n if given else patch.value)
    datum -= dot(forms.curvature(s.mesh), turning)
    return square(tangential(residual - _normal_slope(stress, n) + datum, n))


def _boundary_gradient(s: HDGScheme, patch: Patch) -> Expr:
    """Return the square of how far G is from the slopes that a Dirichlet datum gives u."""
    along, n, curvature = tangential(s.velocity_gradient, s.n), s.n, forms.curvature(s.mesh)
    if isinstance(patch.condition, Slip):
        return square(dot(n, along) + dot(curvature, s.u))
    if isinstance(patch.condition, Pressure):
        return square(tangential(along.T, n) - dot(s.u, n) * curvature)
    return square(along - tangential(grad(s.given_velocity(patch)), n))
