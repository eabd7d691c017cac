"""A distance-weighted norm, for Dirichlet data that jump, as at the ends of a lid.

Such data are not in H^(1/2), so no flow with them has finite energy. Unweighted, the estimate would
never fall, and marking would spend every unknown at the jump.
"""

from collections.abc import Sequence

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixedflows.data.patches import Patch
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.estimators.estimate import Estimate
from mixedflows.estimators.residuals import Residuals
from mixedflows.fem import jit
from mixedflows.fem.forms import Expr
from mixedflows.runtime.parallel import maximum, synchronize

WEIGHT_RADIUS = 0.1
"""The distance from a jump, in diameters of the domain, at which the weight has grown to one."""

LEAST_JUMP = 0.02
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
    reach = WEIGHT_RADIUS * s.domain.diameter
    return np.minimum(KDTree(points).query(centres, distance_upper_bound=reach)[0] / reach, 1)


def jumps(s: Scheme) -> NDArray[np.float64]:
    """Find, on every rank, all vertices at which the facets' given velocities disagree."""
    if not (given := s._given_velocities()):
        return np.zeros((0, 3))
    found = BoundaryLimits(s, given, 0, inset=1e-3)
    jumping = found.deviations(found.values) > LEAST_JUMP * found.largest
    places = np.pad(np.unique(found.places[jumping], axis=0), ((0, 0), (0, 3 - s.dim)))
    return np.concatenate(s.mesh.comm.allgather(places))


class BoundaryLimits:
    """The limits of boundary values from within each facet, at its vertices or edges. Collective.

    Args:
        s: The scheme.
        given: Some patches, each with a value. All have one shape.
        dim: 0 for the vertices, 1 for the midpoints of the edges.
        inset: How far inside the facet, relative to its size, the limit is taken.

    Attributes:
        facets: The facet of each limit.
        entities: Its vertex or edge.
        places: The midpoint of that.
        values: The limits, one a row.
        largest: The largest of their norms on any rank.
    """

    def __init__(
        self, s: Scheme, given: Sequence[tuple[Patch, Expr]], dim: int, inset: float
    ) -> None:
        mesh = s.mesh
        d = s.dim
        mesh.topology.create_connectivity(d, dim)
        self._layout = mesh.topology.index_map(dim)
        facet = basix.cell.subentity_types(mesh.basix_cell())[d - 1][0]
        middles = basix.geometry(facet)[np.array(basix.topology(facet)[dim])].mean(axis=1)
        near = middles + inset * (middles.mean(axis=0) - middles)
        rows = []
        for patch, value in given:
            both = ufl.as_vector(
                [*ufl.SpatialCoordinate(mesh), *(value if value.ufl_shape else [value])]
            )
            found = jit.compile_expression(mesh, both, near).eval(mesh, patch.sides)
            rows.append(found.reshape(-1, len(both)))
        x, self.values = np.split(np.concatenate(rows), [d], axis=1)
        self.largest = maximum(mesh.comm, np.linalg.norm(self.values, axis=1))
        self.facets = np.concatenate([patch.facets for patch, _ in given]).repeat(len(near))
        cells = np.concatenate([patch.sides[:, 0] for patch, _ in given]).repeat(len(near))
        # DOLFINx may turn a facet, so its points are told apart by where they lie.
        ends = np.array(basix.topology(mesh.basix_cell())[dim])
        candidates = geometry.corners(mesh, d, cells)[:, ends].mean(axis=2)
        nearest = np.abs(candidates - x[:, None]).sum(axis=2).argmin(axis=1)
        self.entities = mesh.topology.connectivity(d, dim).array.reshape(-1, len(ends))[
            cells, nearest
        ]
        self.places = candidates[np.arange(len(cells)), nearest]

    def sums(self, values: NDArray) -> NDArray[np.float64]:
        """Replace a number for each limit by the sum over those at its entity, on all ranks."""
        size = self._layout.size_local + self._layout.num_ghosts
        local = np.bincount(self.entities, values, size).astype(float)
        return synchronize(self._layout, local, add=True)[self.entities]

    def deviations(self, values: NDArray) -> NDArray[np.float64]:
        """Return how far a row for each limit is from the mean of those at its entity."""
        counts = self.sums(np.ones(len(values)))
        means = np.transpose([self.sums(column) / counts for column in values.T])
        return np.linalg.norm(values - means, axis=1)
