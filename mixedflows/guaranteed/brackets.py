"""Two-sided bounds on the exact values of goals, and the register of the schemes that have them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedflows.discrete.by_scheme import ByScheme
from mixedflows.discrete.quantities import Where
from mixedflows.discrete.scheme import Scheme
from mixedflows.discrete.viscous import ViscousScheme
from mixedflows.domain.domain import record_of
from mixedflows.exceptions import InputError
from mixedflows.goals.definitions import Goal, flux
from mixedflows.goals.propagation import propagated
from mixedflows.goals.quantity import Quantity
from mixedflows.guaranteed import assumptions
from mixedflows.guaranteed.duality import Bracket
from mixedflows.guaranteed.porous import dual as porous_dual
from mixedflows.guaranteed.porous import energy
from mixedflows.guaranteed.viscous import bound as viscous_bound
from mixedflows.guaranteed.viscous import dual as viscous_dual
from mixedflows.runtime.limits import WORKING_COMMUNICATORS, require_communicators
from mixedflows.runtime.parallel import warn
from mixedflows.schemes.darcy.scheme import DarcyScheme
from mixedflows.schemes.pseudostress.gradient import GradientScheme
from mixedflows.solution import Solution, scheme_of
from mixedflows.solvers.problem import Options


@dataclass(frozen=True)
class Bounds:
    """How the goals of a class of schemes are bracketed.

    Attributes:
        check: Refuses a scheme that the proof does not cover, before it is solved.
        bracket: Brackets a goal of a solved scheme that has passed.
        of_flux: Brackets the flux through a part with no dual solve, if there is a way.
    """

    check: Callable[[Any], None]
    bracket: Callable[[Any, Goal, Options], Bracket]
    of_flux: Callable[[Any, Solution, Where], tuple[float, float]] | None = None


def bounds(solution: Solution, goal: Goal) -> tuple[float, float]:
    """Bracket the exact value of a flux, a force, a mean, or of any goal made of them.

    It costs one more solve, and two for `Flow`. A ratio costs twice that.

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
    parts = (bracket(s, part, Options()) for part in goal._linear_parts())
    found, _ = propagated(goal, (Quantity(part.centre, part.radius) for part in parts))
    _warn_of_shapes(s)
    return found.value - found.error, found.value + found.error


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
    if (shortcut := _bounds_of(s).of_flux) is None:
        return bounds(solution, flux(part))
    ends = shortcut(s, solution, part)
    _warn_of_shapes(s)
    return ends


def require_assumptions(s: Scheme) -> None:
    """Refuse a problem whose goals have no brackets, as far as that shows before it is solved."""
    _bounds_of(s).check(s)
    assumptions.require_smooth_in_cells(s)


def bracket(s: Scheme, goal: Goal, options: Options) -> Bracket:
    """Check the assumptions, and bracket a goal of a solved scheme."""
    require_assumptions(s)
    require_communicators(s.mesh.comm, WORKING_COMMUNICATORS)
    found = _bounds_of(s).bracket(s, goal, options)
    if not np.isfinite(found.centre + found.radius):
        s.data.find_undefined()
        raise InputError("the bounds are not finite: the data must be finite and differentiable")
    return found


def shape_warnings(s: Scheme) -> Iterator[str]:
    """Say that a bracket knows nothing of the shapes that the mesh stands for."""
    if record_of(s.domain).shapes:
        yield (
            "the bounds hold for the straight cells of the mesh, not for the curved shapes that "
            "the domain knows, whose exact value can lie outside them"
        )


def _warn_of_shapes(s: Scheme) -> None:
    for message in shape_warnings(s):
        warn(s.mesh.comm, message)


def _bounds_of(s: Scheme) -> Bounds:
    if (found := _register.of(s).get("guaranteed")) is None:
        raise InputError(
            f"the scheme that solves this {type(s.model).__name__}, {type(s).__name__}, has no "
            "guaranteed bounds. Those of linear Darcy, Stokes, BrinkmanForchheimer and Flow have"
        )
    return found


_register = ByScheme[Bounds | None]()
_register.register(DarcyScheme, "guaranteed")(
    Bounds(porous_dual.require_assumptions, porous_dual.bracket, energy.flux_bounds)
)
_register.register(ViscousScheme, "guaranteed")(
    Bounds(viscous_bound.require_assumptions, viscous_dual.bracket)
)
_register.register(GradientScheme, "guaranteed")(None)  # Its model has laws of its own.
