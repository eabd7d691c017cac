"""Signs that a problem is not stated as its user meant it."""

import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import ufl
from dolfinx import fem

from mixedflows.conditions import STRESS
from mixedflows.data.patches import Patch
from mixedflows.data.values import is_literal, is_zero
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr

ALONG = 1e-3
"""The fraction of a force that may lie along a boundary that it is meant to be normal to."""

INFLOW = 0.25
"""The fraction of an outlet's gross flow that may enter, as in an eddy that the outlet cuts."""

ENTRY_LOSS = 1e-3
"""The fraction of the flow's dissipation that may be lost where fluid enters an outlet."""

INLET_NAME = re.compile(r"(?<![a-z])in(?![a-z])|inlet|inflow|inject", re.IGNORECASE)


def force_along_constant_pressure(scheme: Scheme, patches: Iterable[Patch]) -> Iterator[str]:
    """Find an open boundary whose pressure leaves out the hydrostatic head. Collective."""
    given = scheme.model.force
    values = given.values() if isinstance(given, Mapping) else [given]
    if is_zero(given) or not all(map(is_literal, values)):
        return
    for patch in patches:
        if not is_literal(patch.condition.value):
            continue
        if isinstance(scheme.force, fem.Constant):
            force = scheme.force.value
        else:
            force = forms.cell_values(scheme.force)[patch.sides[:, 0], 0]
        normals = geometry.unit_normals(scheme.mesh, patch.facets)
        along = force - np.sum(force * normals, axis=1, keepdims=True) * normals
        slanted = np.linalg.norm(along, axis=1) > ALONG * np.linalg.norm(force, axis=-1)
        if place := geometry.describe_first(scheme.mesh, scheme.dim - 1, patch.facets[slanted]):
            yield (
                f"the force runs along the open boundary at {place}, whose pressure is constant, "
                "and so drives a flow there. If it is gravity, add the hydrostatic head to that "
                "pressure, as a function of x, or leave both out"
            )
            return


def inflow_through_outlet(scheme: Scheme, u: Expr, density: Expr) -> Iterator[str]:
    """Find an outlet that is an inlet, where the term against backflow brakes. Collective."""
    normal = ufl.dot(u, scheme.n)
    inward = ufl.max_value(-normal, 0)
    for patch in scheme._prescribing(STRESS, STRESS):
        if patch.holds_momentum_flux:
            continue
        ds = patch.ds(degree=scheme.fine)
        entering, gross, loss = scheme.integrate(
            entering=inward * ds,
            gross=abs(normal) * ds,
            loss=density / 2 * inward * forms.square(u) * ds,
        ).values()
        if entering > INFLOW * gross and loss > ENTRY_LOSS * scheme.energy() ** 2:
            yield (
                f"{entering / gross:.0%} of the flow through the Outlet on {patch.key!r} enters. "
                f"An Outlet takes the dynamic pressure, here {loss / entering:.3g}, off what "
                "enters, to keep backflow stable. For an inlet, give a Pressure or a FlowRate"
            )


def flux_meant_as_rate(scheme: Scheme, *, viscous: bool) -> Iterator[str]:
    """Find a uniform outward `Flux` that seems to be meant as a volume that enters.

    The signs are the name of its part or, in viscous flow, that its suction alone drives the flow.
    """
    moving = [patch for patch in scheme._dirichlet_patches if not patch.homogeneous]
    values = [patch.condition.value for patch in scheme._open_patches]
    passive = all(map(is_literal, values)) and len({np.linalg.norm(v) for v in values}) == 1
    passive = passive and not any(patch.port and patch.port[2] for patch in scheme.patches)
    sucks = viscous and len(moving) == 1 and passive and is_zero(scheme.model.force)
    for patch in moving:
        speed = patch.condition.value
        if patch.condition.rank or not is_literal(speed) or speed <= 0:
            continue
        name = str(patch.key)
        if INLET_NAME.search(name) or (sucks and "out" not in name.lower()):
            area = scheme.integrate(area=1 * patch.ds(degree=scheme.fine))["area"]
            yield (
                f"Flux({speed:g}) on {patch.key!r} is an outward speed, and takes "
                f"{speed * area:.3g} out in unit time. If a volume is to enter there, give "
                f"FlowRate({speed:g}); if one is to leave, FlowRate({-speed * area:.3g})"
            )
