"""A residual estimator for Brinkman-Forchheimer flow in the Banach norms of its paper.

A test tensor splits into a curl, controlled in L^2, and a part in W^(1,4/3), which gives the L^4
terms. The momentum residual is measured in the dual of L^4. This is observed, not proved.
"""

import numpy as np

from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.residuals import Residuals, curl_squared
from mixedflows.runtime.parallel import total
from mixedflows.schemes.pseudostress.convective import ConvectiveScheme
from mixedflows.schemes.pseudostress.estimators import base as shared

EXPONENTS = {"velocity": 4, "compatibility": 2, "momentum": 4 / 3}


@estimator(ConvectiveScheme, "paper")
def theta(s: ConvectiveScheme) -> Estimate:
    """Sum three norms. Each is divided among the cells in proportion to its integrand."""
    r = Residuals(s)
    integrals = r.evaluate(
        velocity=r.cells((r.h**2 * shared.gradient(s)) ** 2)
        + r.boundary((patch, f**2) for patch, f in shared.boundary_velocity(s)),
        compatibility=r.cells(r.h**2 * curl_squared(s.velocity_gradient))
        + r.facets(r.tangential_jump(s.velocity_gradient))
        + r.boundary(shared.boundary_gradient(s) + shared.traction(s)),
        momentum=r.cells(shared.momentum(s) ** (2 / 3)),
    )
    sums = {name: total(s.mesh.comm, cells) for name, cells in integrals.items()}
    terms = {name: sums[name] ** (1 / exponent) for name, exponent in EXPONENTS.items()}
    contributions = sum(
        terms[name] * cells / (sums[name] or 1) for name, cells in integrals.items()
    )
    estimate = sum(terms.values())
    return Estimate(estimate, np.sqrt(estimate * contributions), terms, s.energy)
