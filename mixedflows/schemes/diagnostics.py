"""Signs that a problem is not stated as its user meant it."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from dolfinx import fem

from mixedflows.conditions import Patch
from mixedflows.data.values import is_literal, is_zero
from mixedflows.domain import geometry
from mixedflows.fem import forms
from mixedflows.schemes.base import Scheme

ALONG = 1e-3
"""The share of a force that may lie along a boundary that it is meant to be normal to."""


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
