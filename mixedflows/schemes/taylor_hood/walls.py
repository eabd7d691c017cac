"""The error of a goal from walls that miss their true shape, by Hadamard's shape derivative.

Moving a no-slip wall by a small `gap` changes a goal by the integral of

    gap t(u) . t(z) / viscosity

where t is the tangential traction, of the flow u and of the adjoint z. A force on the wall changes
with the volume too, since it balances the loads: by the weight of the fluid in the gap, and by the
fraction of the section that a pressure no longer acts on.
"""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.data.patches import Patch
from mixedflows.domain import geometry
from mixedflows.domain.domain import record_of
from mixedflows.domain.refinement import project
from mixedflows.fem import forms
from mixedflows.fem.forms import tangential
from mixedflows.goals.functional import Functional
from mixedflows.runtime.parallel import synchronize, total
from mixedflows.schemes.taylor_hood.scheme import TaylorHoodScheme


def shape_errors(s: TaylorHoodScheme, z: fem.Function, goal: Functional) -> NDArray[np.float64]:
    """Return the size of that integral in each owned cell, over the walls that have a shape."""
    comm = s.mesh.comm
    layout = s.mesh.topology.index_map(s.dim)
    by_cell = np.zeros(geometry.local(s.mesh, s.dim))
    terms = s.discretization.terms
    walls = s.shaped_walls
    datum = goal.adjoint_datum().get(s.u) if walls else None
    volume_changes = np.zeros_like(by_cell)
    direct = np.zeros_like(by_cell)
    friction = 0.0  # The integral of |datum . t(u)|.
    first = 0
    for wall in walls:
        penalty = terms.penalty(wall)
        of_flow = terms.viscous_traction(s.u) - penalty * (s.u - s.given_velocity(wall))
        of_adjoint = terms.viscous_traction(z) - penalty * z
        vectors = [
            ufl.SpatialCoordinate(s.mesh),
            s.n,
            tangential(of_flow, s.n),
            of_adjoint,
            s.force,
        ]
        scalars = [penalty, terms.viscosity, forms.side_scale(s.mesh) * s._coordinates.weight]
        together = ufl.as_vector([*(entry for vector in vectors for entry in vector), *scalars])
        values, weights = forms.on_quadrature_points(s.mesh, together, wall.sides, s.fine)
        # The vectors become (sides, points, d), and the scalars (sides, points).
        x, n, shear, adjoint, force = np.split(values[..., :-3], len(vectors), axis=2)
        penalties, viscosities, areas = np.moveaxis(values[..., -3:], 2, 0)
        given = 0 * x if datum is None else datum[first : first + len(x)]
        first += len(x)
        adjoint = adjoint + penalties[..., None] * given
        volumes = _gaps(s, wall, x, n) * areas * weights
        cells = wall.sides[:, 0]
        np.add.at(by_cell, cells, np.vecdot(volumes, np.vecdot(shear, adjoint) / viscosities))
        np.add.at(direct, cells, np.vecdot(volumes, np.vecdot(force, given)))
        np.add.at(volume_changes, cells, volumes.sum(axis=1))
        friction += total(comm, abs(np.vecdot(shear, given)) * areas * weights)
    if friction:
        direct = abs(direct) + friction / s.domain.measure() * abs(volume_changes)
    return synchronize(layout, abs(by_cell) + abs(direct), add=True)[: layout.size_local]


def _gaps(s: TaylorHoodScheme, wall: Patch, x: NDArray, normals: NDArray) -> NDArray[np.float64]:
    """Return how far the true shape lies beyond some points of each of a wall's facets."""
    record = record_of(s.domain)
    gaps = np.zeros(x.shape[:2])
    for part, shape in record.shapes.items():
        on_part = record.parts.mask(part)[wall.facets]
        points = x[on_part]
        moved = project(s.mesh.comm, points.reshape(-1, s.dim), shape).reshape(points.shape)
        gaps[on_part] = np.vecdot(moved - points, normals[on_part])
    return gaps
