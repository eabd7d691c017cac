"""A pressure-robust estimator for the HDG scheme, in the energy norm.

The momentum residual R = f + div sigma - R(u) - density G u should be the gradient of p. Only its
curl and its tangential jumps are measured, after Lederer, Merdon and Schöberl (2019), so neither
the pressure nor a gradient in the force enters. The weights are observed, not proved.

Round an axis R grows like 1 / r and its curl like 1 / r^2, since the discrete stress is not smooth
across the axis. There the radius takes the place of the cell's length in their weights.
"""

import ufl
from ufl import dot, grad

from mixedflows.conditions import ROBIN, STRESS, VELOCITY
from mixedflows.data.patches import Patch
from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.residuals import Residuals, curl_squared
from mixedflows.estimators.singular_data import weighted_estimate
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square, tangential
from mixedflows.schemes.hdg.scheme import HDGScheme

RESIDUAL_WEIGHT = 1 / 16
GRADIENT_JUMP_WEIGHT = 1 / 8
VISCOUS_STIFFNESS = 16
"""These three are fitted, for an effectivity near one from Stokes to Darcy flow."""


@estimator(HDGScheme, "scaled")
def scaled(s: HDGScheme) -> Estimate:
    """Estimate the error in the energy norm. "layer" is that of unresolved porous layers."""
    laws = s.laws
    gradient = s.velocity_gradient
    sigma = s.trace_free(s.s)
    in_plane = s._coordinates.in_plane
    nonlinear = laws.density is not None or laws.forchheimer is not None
    degree = forms.quadrature(
        2 * s.degree + 2 + 2 * nonlinear, laws.zero_shear_viscosity, *laws.drag_data
    )
    r = Residuals(s, degree)
    nu = laws.viscosity(gradient)
    alpha = laws.resistance(s.u)
    length = r.h / (s.degree + 1)

    residual = s.force + s.div(sigma) - laws.drag(s.u)
    stiffness = VISCOUS_STIFFNESS * nu / length**2
    if alpha is not None:
        stiffness += forms.isotropic(alpha)
    if laws.density is not None:
        residual -= laws.density * dot(in_plane(gradient), s.u)
        stiffness += laws.density * ufl.sqrt(square(s.u)) / length

    # Along a facet, this is the gradient of p - n.sigma n, which is the same from both sides.
    common = residual - _normal_stress_gradient(in_plane(sigma), s.n)
    stiffer = ufl.max_value(stiffness("+"), stiffness("-"))
    softer = ufl.min_value(nu("+"), nu("-"))
    across = ufl.avg(length) / (2 * r.h_facet("+"))  # Each of the two cells takes half.
    outer = length / r.h_facet
    fading = s._coordinates.fading(length) ** 2
    shared_fading = ufl.avg(fading) if s._coordinates.revolved else 1
    terms = {
        "momentum": r.cells(
            RESIDUAL_WEIGHT * fading**2 * length**2 / stiffness * curl_squared(residual), s.force
        ),
        "curl": r.cells(RESIDUAL_WEIGHT * nu * length**2 * curl_squared(in_plane(gradient))),
        "momentum_jump": r.facets(
            RESIDUAL_WEIGHT * shared_fading * across / stiffer * r.tangential_jump(common)
        ),
        "jump": r.facets(
            GRADIENT_JUMP_WEIGHT * across * softer * r.tangential_jump(in_plane(gradient))
        ),
        "traction": r.boundary(
            (p, RESIDUAL_WEIGHT * fading * outer / stiffness * _traction(s, p, residual))
            for p in s._open_patches
        ),
        "boundary_gradient": r.boundary(
            (p, GRADIENT_JUMP_WEIGHT * outer * nu * _boundary_gradient(s, p))
            for p in s.patches
            if VELOCITY in {p.normal, p.tangential}
        ),
    }
    if s._coordinates.revolved:
        terms["hoop"] = r.cells(nu * (gradient[2, 2] - s._coordinates.hoop(s.u)) ** 2)
    if alpha is not None:
        beta = s.terms.layer_friction(laws.pore_viscosity(s.u), alpha)
        slip = s.velocities(s.u, s.u_hat).slip
        terms["layer"] = beta * square(slip) * r.z * s.skeleton.ds(degree=r.degree)
    if s.g is not None:
        terms["law"] = r.cells(square(sigma - laws.viscous_stress(gradient)) / nu)
    return weighted_estimate(r, **terms)


def _normal_stress_gradient(tensor: Expr, n: Expr) -> Expr:
    """Return the gradient of n.tensor n, for a fixed n."""
    return dot(n, dot(n, grad(tensor)))


def _traction(s: HDGScheme, patch: Patch, residual: Expr) -> Expr:
    """Return the squared distance of the residual from the grad p that a Neumann datum gives."""
    stress = s._coordinates.in_plane(s.trace_free(s.s))
    n = s.n
    if patch.holds_momentum_flux:
        stress -= s.laws.momentum_flux(s.u)
    elif patch.tangential is STRESS and s.laws.symmetric:
        stress /= 2  # The datum lacks the transposed gradient.
    given = not patch.condition.rank  # Whether the datum is a pressure.
    datum = -grad(patch.value) if given else dot(n, grad(patch.value))
    # On a curved boundary, n turns as well.
    turning = dot(n, stress + stress.T) - (0 * n if given else patch.value)
    datum -= dot(forms.curvature(s.mesh), turning)
    return square(tangential(residual - _normal_stress_gradient(stress, n) + datum, n))


def _boundary_gradient(s: HDGScheme, patch: Patch) -> Expr:
    """Return the square of how far G is from the derivatives that a Dirichlet datum gives u."""
    n = s.n
    along = tangential(s._coordinates.in_plane(s.velocity_gradient), n)
    curvature = forms.curvature(s.mesh)
    if patch.tangential is not VELOCITY:
        across = square(dot(n, along) + dot(curvature, s.u))
        return across + _navier(s, patch) if patch.tangential is ROBIN else across
    if patch.normal is not VELOCITY:
        return square(tangential(along.T, n) - dot(s.u, n) * curvature)
    return square(along - tangential(grad(s.given_velocity(patch)), n))


def _navier(s: HDGScheme, patch: Patch) -> Expr:
    """Return the square of the derivative of u_t + length * shear rate along a wall.

    That is the term of a no-slip wall if the length is small. It fades as the length exceeds the
    scale that a cell resolves, where the condition acts on the stress and holds exactly.
    """
    gradient = s._coordinates.in_plane(s.velocity_gradient)
    length = forms.constant(s.mesh, patch.slip_length)
    shear = tangential(dot(gradient + gradient.T, s.n), s.n)
    derivative = tangential(tangential(gradient + length * grad(shear), s.n).T, s.n)
    resolved = forms.cell_diameter(s.mesh) / (s.degree + 1) ** 2
    return square(derivative / (1 + length / resolved))
