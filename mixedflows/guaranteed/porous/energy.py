"""Bounds on a flux between two constant pressures, by Dirichlet's and Thomson's principles.

The exact flux times the drop is the dissipation. That is the least among continuous pressures with
this drop, and among velocities without divergence that carry the exact flux.
"""

import basix
import numpy as np
from ufl import grad, inner

from mixedflows.conditions import STRESS, VELOCITY
from mixedflows.data.sampler import Sampler
from mixedflows.data.values import is_literal, is_zero
from mixedflows.discrete.quantities import Where
from mixedflows.domain import geometry
from mixedflows.exceptions import InputError
from mixedflows.guaranteed import assumptions
from mixedflows.guaranteed.nodes import in_cells
from mixedflows.guaranteed.porous.bound import PorousHypercircle, require_assumptions
from mixedflows.runtime.parallel import maximum, total
from mixedflows.schemes.darcy.scheme import DarcyScheme
from mixedflows.solution import Solution


def flux_bounds(s: DarcyScheme, solution: Solution, part: Where) -> tuple[float, float]:
    """Bracket the flux out through all of the boundary that has one of the two pressures."""
    require_assumptions(s)
    drop = _pressure_drop(s, part)
    gradient = grad(PorousHypercircle.of(s).pressure)
    dissipation = inner(s.mobility * gradient, gradient) * s.dx(2 * s.degree + 2, s.alpha)
    by_thomson = (solution.flux(part) / s.energy()) ** 2 * drop
    by_dirichlet = s.integrate(dissipation=dissipation)["dissipation"] / drop
    factor = _fit_factor(s)
    ends = by_thomson / factor, by_dirichlet * factor
    return min(ends), max(ends)


def _fit_factor(s: DarcyScheme) -> float:
    """Return the most that the true mobility differs by from the fit of NumPy data, as a factor.

    The flux rises with the mobility and scales with it, so it differs by no more.
    """
    if all(function.fit is None for function in s.data.functions):
        return 1
    finer = Sampler(s.domain, assumptions.finer_degree(s))
    true = finer("permeability", s.model.permeability, (0, 2)) / finer(
        "viscosity", s.model.viscosity
    )
    points, _ = basix.make_quadrature(s.mesh.basix_cell(), 2 * s.fine)
    ratios = in_cells(s, s.alpha * true, points)
    if s.alpha.ufl_shape:
        ratios = np.linalg.eigvals(ratios).real
    return float(np.exp(maximum(s.mesh.comm, np.abs(np.log(ratios)))))


def _pressure_drop(s: DarcyScheme, part: Where) -> float:
    """Return the other of a flow's two pressures, less that on a part."""
    values = [patch.condition.value for patch in s._prescribing(STRESS)]
    loads = (
        s.model.force,
        s.model.source,
        *(patch.condition.value for patch in s._prescribing(VELOCITY)),
    )
    if not (all(map(is_literal, values)) and len(set(values)) == 2 and all(map(is_zero, loads))):
        raise InputError(
            "flux_bounds needs a flow between two different constant pressures, with no force, "
            "no source and no flux through the other walls; bounds takes any"
        )
    facets = s.facets(part)
    facets = facets[facets < geometry.owned(s.mesh, s.dim - 1)]
    for here in set(values):
        level = np.concatenate(
            [p.facets for p in s._prescribing(STRESS) if p.condition.value == here]
        )
        if not total(s.mesh.comm, np.array(len(np.setxor1d(facets, level)))):
            [drop] = (value - here for value in set(values) - {here})
            return drop
    raise InputError(f"{part!r} must be all of the boundary with one of the two pressures")
