"""Goals that are infinite because boundary data jump.

At a distance r from a jump of the given velocity, the pressure and the stress grow like 1 / r, as
in Taylor's scraping flow. So does Darcy's velocity at a jump of the given pressure. Their integrals
along the boundary diverge like log r: each mesh gives a value, and no two agree.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mixedflows.conditions import STRESS
from mixedflows.data.patches import Patch
from mixedflows.data.sampler import Sampler
from mixedflows.data.values import Derived, is_literal
from mixedflows.discrete import quantities
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.estimators.singular_data import LEAST_JUMP, BoundaryLimits
from mixedflows.exceptions import InputError
from mixedflows.fem.forms import Expr
from mixedflows.goals.definitions import Goal
from mixedflows.goals.terms import FluxThrough, ForceOn, MeanOf, MeanWallShear, Term
from mixedflows.runtime.parallel import first_row, maximum, synchronize, total

LIKE_THE_STRESS = {"pressure", "stress", "pseudostress", "velocity_gradient", "vorticity"}
"""The fields of a viscous flow that grow like 1 / r."""

LIMIT_INSET = 1e-7
"""How far inside a facet, relative to its size, a boundary value has reached its limit."""

LIMIT_DEGREE = 8
"""The degree of the fit from which the limits of a NumPy function are taken."""


def require_finite(scheme: Scheme, goal: Goal) -> None:
    """Refuse such a goal. The scheme need not be solved. Collective."""
    if scheme._shear_resists:
        _require_finite_stresses(scheme, goal)
    else:
        _require_finite_fluxes(scheme, goal)


def _require_finite_stresses(scheme: Scheme, goal: Goal) -> None:
    parts = dict(filter(None, (_stressed(scheme, term) for weight, term in goal.terms if weight)))
    patches = [patch for patch, _ in scheme._given_velocities()]
    if not parts or all(patch.homogeneous for patch in patches):
        return

    data = Sampler(scheme.domain, LIMIT_DEGREE)
    values = [_true_value(data, patch) for patch in patches]
    velocities = [value if value.ufl_shape else value * scheme.n for value in values]
    limits = _limits(scheme, patches, velocities)
    least = LEAST_JUMP * limits.largest
    jumping = (limits.deviations(limits.values) > least) & _is_settled(scheme, data, limits)
    # One speed across facets that stand for a curve turns with them, and is no jump.
    whole = [patch.facets for patch in patches if patch.condition.rank]
    has_vector = limits.sums(np.isin(limits.facets, np.concatenate([[], *whole]))) > 0
    speeds = np.linalg.norm(limits.values, axis=1, keepdims=True)
    jumping &= has_vector | (limits.deviations(speeds) > least)
    jumping = limits.sums(jumping) > 0

    facets = [limits.facets[jumping]]
    places = [limits.places[jumping]]
    for function in data.functions:
        simplices, x = function.jumps(2 * least)
        facets.append(geometry.cell_facets(scheme.mesh)[*function.where[simplices].T])
        places.append(x[:, : scheme.dim])
    for what, part in parts.items():
        on_part = np.isin(np.concatenate(facets), part)
        if (place := first_row(scheme.mesh.comm, np.concatenate(places)[on_part])) is not None:
            raise InputError(
                f"{what} is infinite, since the given velocity jumps at "
                f"{geometry.describe(place)}, as at the end of a lid or the rim of a uniform "
                "inlet. Give an inflow by FlowRate(rate), or by a profile that falls to zero at "
                "the wall; smooth a lid's velocity; or choose a part that keeps away from the jump"
            )


def _stressed(scheme: Scheme, term: Term) -> tuple[str, NDArray] | None:
    """If a term integrates a stress over facets, return what messages call it, and those."""
    match term:
        case ForceOn(part):
            return f"the force on {part!r}", scheme.facets(part)
        case MeanWallShear(where):
            facets = [patch.facets for patch in quantities.sheared(scheme, where)]
            place = "the walls" if where is None else repr(where)
            return f"the mean wall shear stress on {place}", np.concatenate(facets)
        case MeanOf(field, where) if field in LIKE_THE_STRESS and where is not None:
            if not quantities.is_region(scheme, where):
                return f"the mean {field} on {where!r}", scheme.facets(where)
    return None


def _require_finite_fluxes(scheme: Scheme, goal: Goal) -> None:
    """What leaves on one side of a jump enters on the other, so a goal may hold both alike."""
    fluxes = [(weight, term.part) for weight, term in goal.terms if isinstance(term, FluxThrough)]
    patches = scheme._prescribing(STRESS)
    if not (fluxes and patches):
        return
    data = Sampler(scheme.domain, LIMIT_DEGREE)
    limits = _limits(scheme, patches, [_true_value(data, patch) for patch in patches])
    comm = scheme.mesh.comm
    spread = maximum(comm, limits.values) + maximum(comm, -limits.values)
    jumping = limits.deviations(limits.values) > LEAST_JUMP * spread + 1e-10 * limits.largest
    if not total(comm, jumping):
        return
    jumping &= _is_settled(scheme, data, limits) & ~_at_inner_wall(scheme, limits)
    members = [np.isin(limits.facets, scheme.facets(part)) for _, part in fluxes]
    weights = np.array([weight for weight, _ in fluxes])
    jumping &= limits.deviations((weights @ members)[:, None]) > 1e-12 * np.abs(weights).max()
    jumping = limits.sums(jumping) > 0
    for (_, part), member in zip(fluxes, members, strict=True):
        if (place := first_row(comm, limits.places[jumping & member])) is not None:
            raise InputError(
                f"the flux through {part!r} is infinite, since the given pressure jumps at "
                f"{geometry.describe(place)}, on its rim. Put a sealed wall between the two "
                "pressures, make one of them Leaky, or let the pressure vary continuously"
            )


def _at_inner_wall(scheme: Scheme, limits: BoundaryLimits) -> NDArray[np.bool_]:
    """Flag the limits at ridges where a barrier ends, across which the pressure may jump."""
    topology = scheme.mesh.topology
    d = scheme.dim
    flags = np.zeros(geometry.local(scheme.mesh, d - 2))
    for part in scheme._inner_parts:
        topology.create_connectivity(d - 1, d - 2)
        flags[topology.connectivity(d - 1, d - 2).array.reshape(-1, d)[scheme.facets(part)]] = 1
    return synchronize(topology.index_map(d - 2), flags, add=True)[limits.entities] > 0


def _true_value(data: Sampler, patch: Patch) -> Expr:
    value = patch.condition.value
    if is_literal(value) or isinstance(value, Derived):
        return patch.value
    name = f"the {type(patch.condition).__name__}"
    return data(name, value, patch.condition.rank, sides=patch.sides)


def _limits(scheme: Scheme, patches: Sequence[Patch], values: Sequence[Expr]) -> BoundaryLimits:
    """Take the limits at the ridges: in 3D, a jump that meets a part at a point does no harm."""
    given = list(zip(patches, values, strict=True))
    return BoundaryLimits(scheme, given, scheme.dim - 2, LIMIT_INSET)


def _is_settled(scheme: Scheme, data: Sampler, limits: BoundaryLimits) -> NDArray[np.bool_]:
    """Flag the limits that are to be trusted, unlike that of y^(1/7) at a wall."""
    facets = geometry.cell_facets(scheme.mesh)
    steep = [facets[*function.where[function.roughness() > 0].T] for function in data.functions]
    return limits.sums(np.isin(limits.facets, np.concatenate([[], *steep]))) == 0
