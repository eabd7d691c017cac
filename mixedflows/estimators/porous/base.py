"""The residuals that Darcy and Brinkman-Darcy flow share.

Each takes r, which is what the momentum equation makes of the pressure's gradient.
"""

import ufl
from ufl import div, dot, grad

from mixedflows.conditions import Flux, Patch, Pressure
from mixedflows.estimators.residuals import Residuals, curl_squared, harmonic
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square, tangential
from mixedflows.schemes.porous.base import Porous


def residuals(s: Porous) -> Residuals:
    """Choose a quadrature that is exact for |r|^2 if the data are constant in each cell."""
    return Residuals(s, forms.quadrature(2 * s.degree + 2, s.alpha, s.force))


def mass(s: Porous) -> Expr:
    """|s - div u|^2, in a cell."""
    return (s.source - s.imbalance - div(s.velocity)) ** 2


def boundary_gradient(s: Porous, r: Expr) -> list[tuple[Patch, Expr]]:
    """|(r - grad p_D)_t|^2 where the pressure is given."""
    return [(p, square(tangential(r - grad(s.boundary_pressure(p)), s.n))) for p in s.on(Pressure)]


def boundary_pressure(s: Porous) -> list[tuple[Patch, Expr]]:
    """|p_D - p|^2 where the pressure is given."""
    return [(p, (s.boundary_pressure(p) - s.p) ** 2) for p in s.on(Pressure)]


def flux(s: Porous) -> list[tuple[Patch, Expr]]:
    """|g - u.n|^2 where the flux is given."""
    return [(p, (p.value - dot(s.velocity, s.n)) ** 2) for p in s.on(Flux)]


def scaled_terms(s: Porous, r: Residuals, gradient: Expr, alpha: Expr) -> dict[str, ufl.Form]:
    """Weigh by 1 / alpha how far r is from a gradient, and by alpha what u misses of its data."""
    cell, facet = r.scaled_weights
    return {
        "mass": r.cells(alpha * (r.h / (ufl.pi * (s.degree + 1))) ** 2 * mass(s), s.source),
        "curl": r.cells(cell / alpha * curl_squared(gradient)),
        "jump": r.facets(facet * harmonic(1 / alpha) * r.tangential_jump(gradient)),
        "boundary_gradient": r.boundary(
            (patch, 2 * facet / alpha * f) for patch, f in boundary_gradient(s, gradient)
        ),
        "flux": r.boundary((patch, facet * alpha * f) for patch, f in flux(s)),
    }
