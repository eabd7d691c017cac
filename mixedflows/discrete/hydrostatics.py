"""A correction of the body force that keeps a revolved scheme in H(div) well balanced.

In the plane div v lies in the pressure's space, so a gradient in the force moves nothing. Round an
axis v_r / r does not, and the part of the hydrostatic pressure f . x that the space lacks would
drive a flow. With P the weighted L2 projection onto that space, the load

    (f, v) + (f . (x - P x), div v)

is balanced exactly by the pressure P (f . x). The added term is of the order of the scheme's error,
and zero where the space holds the linear functions: from degree 1 on, on straight cells.
"""

import numpy as np
import ufl

from mixedflows.data.values import is_zero
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry, mapping
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr


def unresolved_pressure(scheme: Scheme) -> Expr | None:
    """Return f . (x - P x) for a pressure in discontinuous P_k, or None if it is not needed."""
    mesh = scheme.mesh
    axis = scheme._coordinates.axis
    holds_linears = scheme.degree > 0 and not mapping.is_curved(mesh)
    if axis is None or holds_linears or is_zero(scheme.model.force):
        return None
    space = forms.dg_space(mesh, scheme.degree, (2,))
    cells = slice(geometry.owned(mesh, 2))
    points, weights = mapping.cell_quadrature(mesh, cells, 2 * scheme.degree + 2, axis)
    basis = space.element.basix_element.tabulate(0, points)[0, :, :, 0]
    tests = basis.T * weights[:, None]  # Shaped (cells, basis functions, points).
    x = mapping.push_forward(mesh, cells, points)[..., :2]
    projected = forms.from_cell_values(space, np.linalg.solve(tests @ basis, tests @ x))
    return ufl.dot(scheme.force, ufl.SpatialCoordinate(mesh) - projected)
