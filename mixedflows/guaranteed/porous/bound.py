"""Bounds with no unknown constant for linear Darcy flow, after Prager and Synge.

For any continuous pressure P with the given boundary values, the energy error e of u obeys

    e^2 <= |alpha^(-1/2) (f - alpha u - grad P)|^2 + oscillation^2

where the oscillation bounds what u misses of the source and of the given flux. P is the best fit of
degree k + 2. The bound holds however inexactly that is solved for.
"""

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import div, dot, grad, inner

from mixedflows.conditions import Flux, Leaky, Pressure
from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.estimators.residuals import Residuals
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.guaranteed import assumptions
from mixedflows.guaranteed.nodes import in_cells
from mixedflows.guaranteed.porous.fit import continuous_pressure
from mixedflows.parallel import total
from mixedflows.schemes import reconstruction
from mixedflows.schemes.porous.darcy import DarcyScheme

MISFIT = 0.03, 1e-8
"""P may miss the given pressure by these shares of the bound and of the flow, together."""


@estimator(DarcyScheme, "guaranteed")
def guaranteed(s: DarcyScheme) -> Estimate:
    """Bound the error in the energy norm from above."""
    require_assumptions(s)
    return Hypercircle.of(s).bound


def require_assumptions(s: DarcyScheme) -> None:
    """Refuse a problem that the proof does not cover, as far as that shows before it is solved."""
    model = s.model
    if model.barus:
        raise InputError("guaranteed bounds need linear Darcy flow, with barus = 0")
    if model.wells or s.on(Leaky):
        raise InputError(
            "guaranteed bounds take no Well and no Leaky boundary; adapt with a goal estimates "
            "the error of a flux or a pressure there"
        )
    assumptions.require_straight(s)
    if s.split:
        raise InputError("guaranteed bounds need the flux to hold on each facet: use no multiplier")
    _ = s.source  # It is read when first asked for.
    assumptions.require_grids_followed(s)


class Hypercircle:
    """A solved scheme, a continuous pressure P near it, and the terms of the bound in each cell.

    Attributes:
        pressure: P.
        mismatch: f - alpha u - grad P.
        distances: Its norm in each cell.
        data_errors: The price in each cell of the source and the flux that u misses.
        leftover: An estimate of the price of the given pressure that P misses.
        bound: The bound on the error.
    """

    def __init__(self, s: DarcyScheme) -> None:
        self.pressure = pressure = continuous_pressure(s)
        degree = pressure.ufl_element().degree
        r = Residuals(s, forms.quadrature(2 * degree - 2, s.alpha, s.force))
        self.mismatch = mismatch = s.pressure_gradient - grad(pressure)
        missed = ((p, (p.value - pressure) ** 2) for p in s.on(Pressure))
        inverse = (2 * degree) ** 2 / (s.isotropic_alpha * r.h_facet**2)
        squares = r.evaluate(
            mismatch=r.cells(inner(s.mobility * mismatch, mismatch)),
            boundary_pressure=r.boundary((p, inverse * f) for p, f in missed),
        )
        self.leftover = total(s.mesh.comm, squares.pop("boundary_pressure")) ** 0.5
        squares["oscillation"] = _oscillation(s)
        self.distances, self.data_errors = map(np.sqrt, squares.values())
        self.bound = Estimate.from_squares(s, squares)

    @classmethod
    def of(cls, s: DarcyScheme) -> "Hypercircle":
        """Fit the solution of a user's problem, whose assumptions have been checked."""
        found = cls(s)
        if found.leftover > np.dot(MISFIT, (found.bound.total, s.energy())):
            raise InputError(
                "there is no guaranteed bound: the given pressure jumps along the boundary, or "
                "varies faster than the facets there resolve. Make it continuous, or refine the "
                "mesh"
            )
        return found


def _oscillation(s: DarcyScheme) -> NDArray:
    """Return the square of the oscillation in each owned cell.

    The trace inequality is far from sharp. So most of the flux that u misses is carried into the
    cells by a field whose norm is computed, and the inequality bounds only the rest.
    """
    r, velocity, terms = Residuals(s, 2 * s.degree), s.velocity, {}
    if varying := [patch for patch in s.on(Flux) if forms.varies(patch.value)]:
        lift = reconstruction.lift(s, [(p, p.value - dot(velocity, s.n)) for p in varying])
        velocity, terms["lift"] = velocity + lift, forms.square(lift) * r.z * s.dx(s.fine)
        r = Residuals(s, 2 * s.degree + 4)
    poincare, height = r.h / ufl.pi, ufl.CellVolume(s.mesh) / ufl.FacetArea(s.mesh)
    # For a function of mean zero on a simplex; with Cauchy-Schwarz over the facets of one cell.
    trace = (s.dim + 1) * (poincare**2 + 2 / s.dim * r.h * poincare) / (height * r.h_facet)
    squares = r.evaluate(
        source=r.cells((poincare * (s.source - s.imbalance - div(velocity))) ** 2, s.source),
        flux=r.boundary((p, trace * (p.value - dot(velocity, s.n)) ** 2) for p in s.on(Flux)),
        **terms,
    )
    return _largest_alpha(s) * sum(map(np.sqrt, squares.values())) ** 2


def _largest_alpha(s: DarcyScheme) -> NDArray:
    """Return alpha's largest eigenvalue in each owned cell; where it varies, over some points."""
    points, _ = basix.make_quadrature(s.mesh.basix_cell(), forms.quadrature(0, s.alpha))
    values = in_cells(s, s.alpha, points)
    return (np.linalg.eigvalsh(values)[..., -1] if s.alpha.ufl_shape else values).max(axis=1)
