"""The estimators theta and eta of Gatica, Márquez and Sánchez, for Stokes flow."""

import ufl

from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.fem.forms import square
from mixedflows.schemes.pseudostress.estimators import base as shared
from mixedflows.schemes.pseudostress.stokes import StokesScheme, ThreeField


@estimator(StokesScheme, "paper")
def theta(s: StokesScheme) -> Estimate:
    """Estimate the error of the scheme without a pressure unknown."""
    r = shared.residuals(s)
    return r.estimate(**shared.theta_terms(s, r))


@estimator(ThreeField, "paper")
def eta(s: ThreeField) -> Estimate:
    """Add to theta the terms in p + tr(sigma) / d."""
    r = shared.residuals(s)
    mismatch = s.mismatch
    on_boundary = r.boundary((patch, mismatch**2) for patch in s._dirichlet_patches)
    return r.estimate(
        **shared.theta_terms(s, r),
        pressure=r.cells(mismatch**2),
        pressure_gradient=r.cells(r.h**2 * square(ufl.grad(mismatch))),
        pressure_jump=r.facets(ufl.jump(mismatch) ** 2) + on_boundary,
    )
