"""Brackets of exact values."""

import numpy as np
from ufl import grad, inner

from mixedflows.conditions import Flux, Pressure
from mixedflows.data.values import is_literal, is_zero
from mixedflows.domain import geometry
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError
from mixedflows.guaranteed.porous.bound import Hypercircle, require_assumptions
from mixedflows.parallel import total
from mixedflows.schemes.porous.darcy import DarcyScheme
from mixedflows.solution import Solution, scheme_of


def flux_bounds(solution: Solution, part: Key | tuple[Key, ...]) -> tuple[float, float]:
    """Bracket the exact flux of linear Darcy flow out through one of two pressure boundaries.

    The flow must be driven by two constant pressures alone, with all other walls sealed. The
    effective permeability is then bracketed in proportion.

    Args:
        solution: A solution of `Darcy` with barus = 0.
        part: All of the boundary that has one of the two pressures.

    Returns:
        A lower and an upper bound.
    """
    s = scheme_of(solution)
    if not isinstance(s, DarcyScheme):
        raise InputError(f"flux_bounds needs Darcy flow, not {type(s.model).__name__}")
    require_assumptions(s)
    values = [patch.condition.value for patch in s.on(Pressure)]
    loads = s.model.force, s.model.source, *(patch.condition.value for patch in s.on(Flux))
    if not (all(map(is_literal, values)) and len(set(values)) == 2 and all(map(is_zero, loads))):
        raise InputError(
            "flux_bounds needs a flow between two different constant pressures, with no force, "
            "no source and no flux through the other walls"
        )
    facets = s.facets(part)
    facets = facets[facets < geometry.owned(s.mesh, s.dim - 1)]
    for here in set(values):
        level = np.concatenate([p.facets for p in s.on(Pressure) if p.condition.value == here])
        if not total(s.mesh.comm, np.array(len(np.setxor1d(facets, level)))):
            break
    else:
        raise InputError(f"{part!r} must be all of the boundary with one of the two pressures")
    [drop] = (value - here for value in set(values) - {here})

    # The exact flux times the drop is the dissipation. It is the least among continuous pressures
    # with this drop, and among velocities without divergence that carry the exact flux.
    slope = grad(Hypercircle(s).pressure)
    primal = inner(s.mobility * slope, slope) * s.dx(2 * s.degree + 2, s.alpha)
    bounds = (solution.flux(part) / s.energy()) ** 2 * drop, s.integrate(p=primal)["p"] / drop
    return min(bounds), max(bounds)
