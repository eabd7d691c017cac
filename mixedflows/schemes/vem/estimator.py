"""Residual estimators of the mixed virtual element method, after Munar and Sequeira.

They are those of the same model on simplices, with terms for the part of sigma that is virtual.
"""

import ufl

from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.residuals import Residuals
from mixedflows.estimators.singular_data import weighted_estimate
from mixedflows.fem import forms
from mixedflows.fem.forms import square
from mixedflows.schemes.pseudostress.estimators import nonlinear as on_simplices
from mixedflows.schemes.vem.scheme import VirtualScheme

STABILIZATION_WEIGHT = 1 / 8
"""Fitted, so that the effectivity on polygons is that on triangles."""


def residuals(s: VirtualScheme) -> Residuals:
    """Take for h the polygons' diameter. Nothing jumps across the facets inside them."""
    r = on_simplices.residuals(s)
    r.h = s.diameter
    return r


@estimator(VirtualScheme, "paper")
def paper(s: VirtualScheme) -> Estimate:
    """Add L1^2 = S(sigma, sigma), L2^2 = |sigma* - P sigma|^2, L3^2 = |div(sigma - sigma*)|^2."""
    r = residuals(s)
    return r.estimate(
        **on_simplices.paper_terms(s, r),
        stabilization=r.cells(s.stabilization),
        projection=r.cells(square(s.pseudostress - s.projection)),
        divergence=r.cells(square(ufl.div(s.sigma - s.pseudostress))),
    )


@estimator(VirtualScheme, "scaled")
def scaled(s: VirtualScheme) -> Estimate:
    """Add S(sigma, sigma) / c, the stabilisation's part of the energy, with a fitted weight."""
    r = residuals(s)
    weight = forms.constant(s.mesh, STABILIZATION_WEIGHT)
    stabilization = r.cells(weight * s.stabilization / s.stiffness)
    terms = on_simplices.scaled_terms(s, r, s.projection)
    return weighted_estimate(r, **terms, stabilization=stabilization)
