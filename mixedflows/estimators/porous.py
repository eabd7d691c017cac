"""The residual estimator of the dual mixed method, after Alonso (1996) and Carstensen (1997).

The momentum equation gives a discrete pressure gradient r. By the Helmholtz decomposition, the
error is measured by how far r is from a gradient: by its curl and its tangential jumps.
"""

import ufl
from ufl import dot, grad

from mixedflows.data.patches import Patch
from mixedflows.discrete.porous import Porous
from mixedflows.estimators.metric import Metric
from mixedflows.estimators.residuals import Residuals
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square, tangential

KINK_WEIGHT = 1 / 90
"""At degree 1, this makes the term of a kink the error of a parabola's best linear fit."""


def residuals(s: Porous) -> Residuals:
    """Choose a quadrature that is exact for |r|^2 if the data are constant in each cell."""
    return Residuals(s, forms.quadrature(2 * s.degree + 2, s.alpha, s.force))


def mass(s: Porous) -> Expr:
    """|s - div u|^2, in a cell."""
    return (s.source - s.imbalance - s.div(s.velocity)) ** 2


def boundary_gradient(s: Porous, r: Expr) -> list[tuple[Patch, Expr]]:
    """|(r - grad p_D)_t|^2 where the pressure is given."""
    return [
        (p, square(tangential(r - grad(s.boundary_pressure(p)), s.n))) for p in s.pressure_patches
    ]


def boundary_pressure(s: Porous) -> list[tuple[Patch, Expr]]:
    """|p_D - p|^2 where the pressure is given."""
    return [(p, (s.boundary_pressure(p) - s.p) ** 2) for p in s.pressure_patches]


def flux(s: Porous) -> list[tuple[Patch, Expr]]:
    """|g - u.n|^2 where the flux is given."""
    return [(p, (p.value - dot(s.velocity, s.n)) ** 2) for p in s.flux_patches]


def scaled_terms(s: Porous, r: Residuals, gradient: Expr, alike: Expr = 1) -> dict[str, ufl.Form]:
    """Weigh by 1 / alpha how far r is from a gradient, and by alpha what u misses of its data.

    Args:
        s: The scheme.
        r: Its residuals.
        gradient: Its discrete pressure gradient.
        alike: One on the facets with the same equations on both sides, and zero on the others.
    """
    metric = Metric(r, s.mobility)
    order = s.degree + 1
    cell, facet = r.scaled_weights
    jump = facet * metric.jump(gradient)
    if s.degree % 2:
        jump += alike * forms.constant(s.mesh, KINK_WEIGHT / order**4) * metric.kink(gradient)
    return {
        "mass": r.cells(metric.longest / (ufl.pi * order) ** 2 * mass(s), s.source),
        "curl": r.cells(cell / r.h**2 * metric.curl(gradient)),
        "jump": r.facets(jump),
        "boundary_gradient": r.boundary(
            (p, 2 * facet * metric.along(gradient - grad(s.boundary_pressure(p))))
            for p in s.pressure_patches
        ),
        "flux": r.boundary((patch, facet * s.isotropic_alpha * f) for patch, f in flux(s)),
    }
