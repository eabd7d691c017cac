"""The weight that keeps an estimate finite where the given velocity jumps, as at a lid's ends.

No flow with such data has finite energy. Unweighted, the estimate would never fall, and marking
would spend every unknown at the jump.
"""

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixedflows.conditions import Flux, Patch, Velocity
from mixedflows.domain import geometry
from mixedflows.estimators.estimate import Estimate
from mixedflows.estimators.residuals import Residuals
from mixedflows.fem import jit
from mixedflows.parallel import maximum, synchronize
from mixedflows.schemes.base import Scheme
from mixedflows.schemes.viscous import ViscousScheme

REACH = 0.1
"""The distance from a jump, in diameters of the domain, at which the weight has grown to one."""

LEAST = 0.02
"""A value this far off the mean at its vertex, relative to the largest, is a jump."""


def weighted_estimate(r: Residuals, **terms: ufl.Form) -> Estimate:
    """Evaluate and sum the terms, with less weight near a jump of the given velocity."""
    factors = weights(r.scheme)
    squares = {name: factors * cells for name, cells in r.evaluate(**terms).items()}
    return Estimate.from_squares(r.scheme, squares)


def weights(s: Scheme) -> NDArray[np.float64] | float:
    """Return the factor of each owned cell's squared indicator: its distance from the jumps."""
    points = jumps(s)
    if not len(points):
        return 1.0
    centres = geometry.midpoints(s.mesh, s.dim, np.arange(geometry.owned(s.mesh, s.dim)))
    reach = REACH * s.domain.diameter
    return np.minimum(KDTree(points).query(centres, distance_upper_bound=reach)[0] / reach, 1)


def jumps(s: Scheme) -> NDArray[np.float64]:
    """Find, on every rank, all vertices at which the facets' given velocities disagree."""
    x, layout, comm = s.mesh.geometry.x, s.mesh.geometry.index_map(), s.mesh.comm
    if not isinstance(s, ViscousScheme) or not s.on(Velocity, Flux):
        return x[:0]
    limits = [_limits(s, patch) for patch in s.on(Velocity, Flux)]
    nodes, values = map(np.concatenate, zip(*limits, strict=True))
    counts, *sums = (
        synchronize(layout, np.bincount(nodes, column, len(x)).astype(float), add=True)[nodes]
        for column in (None, *values.T)
    )
    deviation = np.linalg.norm(values - np.transpose(sums) / counts[:, None], axis=1)
    jumping = deviation > LEAST * maximum(comm, np.linalg.norm(values, axis=1))
    return np.concatenate(comm.allgather(x[np.unique(nodes[jumping])]))


def _limits(s: ViscousScheme, patch: Patch) -> tuple[NDArray, NDArray]:
    """Return the nodes of each facet, and the limits there of its value from within the facet."""
    d, mesh = s.dim, s.mesh
    corners = basix.geometry(basix.cell.subentity_types(mesh.basix_cell())[d - 1][0])
    near = corners + 1e-3 * (corners.mean(axis=0) - corners)
    both = ufl.as_tensor([ufl.SpatialCoordinate(mesh), s.given_velocity(patch)])
    found = jit.compile_expression(mesh, both, near).eval(mesh, patch.sides).reshape(-1, d, 2, d)
    # DOLFINx may turn a facet, so its points are told apart by where they lie.
    nodes = mesh.geometry.dofmaps[0][patch.sides[:, 0]]
    distances = np.abs(found[:, :, None, 0] - mesh.geometry.x[nodes][:, None, :, :d]).sum(axis=3)
    nearest = np.take_along_axis(nodes, distances.argmin(axis=2), axis=1)
    return nearest.ravel(), found[:, :, 1].reshape(-1, d)
