"""Brackets of the exact values of goals."""

import numpy as np
from ufl import grad, inner

from mixedflows.conditions import Flux, Pressure
from mixedflows.data.values import is_literal, is_zero
from mixedflows.domain import geometry
from mixedflows.domain.domain import record_of
from mixedflows.exceptions import InputError
from mixedflows.goals.definitions import Goal, flux
from mixedflows.guaranteed.duality import Bracket
from mixedflows.guaranteed.porous import bound as porous_bound
from mixedflows.guaranteed.porous import dual as porous_dual
from mixedflows.guaranteed.viscous import bound as viscous_bound
from mixedflows.guaranteed.viscous import dual as viscous_dual
from mixedflows.limits import WORKING_COMMUNICATORS, require_communicators
from mixedflows.parallel import total, warn
from mixedflows.quantities import Where
from mixedflows.schemes.base import Scheme
from mixedflows.schemes.hdg.scheme import HDGScheme
from mixedflows.schemes.porous.darcy import DarcyScheme
from mixedflows.schemes.pseudostress.convective import ConvectiveScheme
from mixedflows.schemes.pseudostress.stokes import StokesScheme
from mixedflows.solution import Solution, scheme_of
from mixedflows.solvers.problem import Options


def bounds(solution: Solution, goal: Goal) -> tuple[float, float]:
    """Bracket the exact value of a flux, a force, a mean, or a linear combination of them.

    It costs one more solve, and two for the HDG scheme.

    Args:
        solution: A solution, on straight cells, of `Darcy`, `Stokes`, `BrinkmanForchheimer` or
            `Flow`. The model must be linear.
        goal: What `mixedflows.goals` makes.

    Returns:
        A lower and an upper bound.

    Raises:
        InputError: An assumption of the proof fails.
    """
    s = scheme_of(solution)
    if not isinstance(goal, Goal):
        raise InputError(f'goal must be such as mixedflows.goals.flux("outlet"), not {goal!r}')
    found = bracket(s, goal, Options())
    warn_of_shapes(s)
    return found.centre - found.radius, found.centre + found.radius


def flux_bounds(solution: Solution, part: Where) -> tuple[float, float]:
    """Bracket the exact flux out through a part, and with it an effective permeability.

    For viscous flow this is `bounds` with the goal `flux(part)`. Darcy flow needs no second solve,
    but must be driven by two constant pressures alone, with all other walls sealed.

    Args:
        solution: As for `bounds`.
        part: For Darcy flow, all of the boundary that has one of the two pressures.

    Returns:
        A lower and an upper bound.
    """
    s = scheme_of(solution)
    if not isinstance(s, DarcyScheme):
        return bounds(solution, flux(part))
    porous_bound.require_assumptions(s)
    drop = _pressure_drop(s, part)

    # The exact flux times the drop is the dissipation. It is the least among continuous pressures
    # with this drop, and among velocities without divergence that carry the exact flux.
    slope = grad(porous_bound.Hypercircle.of(s).pressure)
    primal = inner(s.mobility * slope, slope) * s.dx(2 * s.degree + 2, s.alpha)
    ends = (solution.flux(part) / s.energy()) ** 2 * drop, s.integrate(p=primal)["p"] / drop
    warn_of_shapes(s)
    return min(ends), max(ends)


def require_assumptions(s: Scheme) -> None:
    """Refuse a problem whose goals have no brackets, as far as that shows before it is solved."""
    if isinstance(s, DarcyScheme):
        porous_bound.require_assumptions(s)
        porous_dual.require_true_data(s)
    elif isinstance(s, StokesScheme | ConvectiveScheme | HDGScheme):
        viscous_bound.require_assumptions(s)
    else:
        raise InputError(
            "guaranteed bounds need linear Darcy, Stokes, BrinkmanForchheimer or Flow, not "
            f"{type(s.model).__name__}"
        )


def bracket(s: Scheme, goal: Goal, options: Options) -> Bracket:
    """Check the assumptions, and bracket a goal of a solved scheme."""
    require_assumptions(s)
    require_communicators(s.mesh.comm, WORKING_COMMUNICATORS)
    if isinstance(s, DarcyScheme):
        found = porous_dual.bracket(s, goal, options)
    else:
        assert isinstance(s, StokesScheme | ConvectiveScheme | HDGScheme)
        found = viscous_dual.bracket(s, goal, options)
    if not np.isfinite(found.centre + found.radius):
        s.data.find_undefined()
        raise InputError("the bounds are not finite: the data must be finite and differentiable")
    return found


def warn_of_shapes(s: Scheme) -> None:
    """Say that a bracket knows nothing of the shapes that the mesh stands for."""
    if record_of(s.domain).shapes:
        warn(
            s.mesh.comm,
            "the bounds hold for the straight cells of the mesh, not for the curved shapes that "
            "the domain knows, whose exact value can lie outside them",
        )


def _pressure_drop(s: DarcyScheme, part: Where) -> float:
    """Return the other of a flow's two pressures, less that on a part."""
    values = [patch.condition.value for patch in s.on(Pressure)]
    loads = s.model.force, s.model.source, *(patch.condition.value for patch in s.on(Flux))
    if not (all(map(is_literal, values)) and len(set(values)) == 2 and all(map(is_zero, loads))):
        raise InputError(
            "flux_bounds needs a flow between two different constant pressures, with no force, "
            "no source and no flux through the other walls; bounds takes any"
        )
    facets = s.facets(part)
    facets = facets[facets < geometry.owned(s.mesh, s.dim - 1)]
    for here in set(values):
        level = np.concatenate([p.facets for p in s.on(Pressure) if p.condition.value == here])
        if not total(s.mesh.comm, np.array(len(np.setxor1d(facets, level)))):
            [drop] = (value - here for value in set(values) - {here})
            return drop
    raise InputError(f"{part!r} must be all of the boundary with one of the two pressures")
