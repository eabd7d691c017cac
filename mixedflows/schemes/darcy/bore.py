"""The pressure in a well's bore, by the mean value property of harmonic functions.

In uniform rock, the pressure less the well's own logarithm is harmonic. So its value at a point is
its mean over any ring round it, and no cell need be as small as the bore. This does the work of
Peaceman's well index, on any mesh and at any degree. With T the transmissivity, Q the rate, a the
radius, w a smooth weight on the ring, and G the Green's function with -Laplace G = delta - w,

    p(point) = (w, p + Q / (2 pi T) ln(r / a)) + (G, source) / T.

In 3D this holds for the mean over the depth, between a sealed top and bottom. What a short screen
adds to that mean (Hantush's partial penetration) is summed by the method of images.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from numpy.typing import NDArray

from mixedflows.conditions import VELOCITY
from mixedflows.data.values import is_literal, is_zero
from mixedflows.discrete.porous import Porous
from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import record_of
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.models.darcy import Darcy
from mixedflows.models.well import Well
from mixedflows.runtime.parallel import first_row, maximum

LEAST_RADII = 10
"""The least reach of a ring, in radii of its well."""

LEAST_DEPTHS = 4
"""The same in depths of the aquifer. A variation with depth decays by 1e-5 over that distance."""

UNIFORM = 1e-10
"""The relative difference up to which two mobilities, or two heights, are the same."""

IMAGES = 2000
"""The pairs of images on each side of a screen. Those left out add 1e-8 of Q / T."""


def well_at(wells: Sequence[Well], points: NDArray) -> NDArray[np.int64]:
    """Number the well whose bore holds each of some points, with -1 for none."""
    found = np.full(len(points), -1)
    for i, well in enumerate(wells):
        ends = np.atleast_2d(well.position)
        axis = ends[-1] - ends[0]
        along = np.clip((points - ends[0]) @ axis / (axis @ axis or 1), 0, 1)
        distances = np.linalg.norm(points - ends[0] - along[:, None] * axis, axis=1)
        found[distances <= well.radius * (1 + 1e-9)] = i
    return found


class Ring:
    """The widest disc of uniform rock round a point in a bore, in plan view. Collective.

    Args:
        scheme: The flow.
        well: The well.
        point: The point.
        mobilities: The tensor at a few points of each owned cell.
        barriers: The local facets across which the pressure jumps.

    Attributes:
        spacing: The width of the cell at the point.
    """

    def __init__(
        self,
        scheme: Porous[Darcy],
        well: Well,
        point: NDArray,
        mobilities: NDArray,
        barriers: NDArray,
    ) -> None:
        self._scheme = scheme
        self._well = well
        self._point = point
        self._ends = np.atleast_2d(well.position)
        mesh = scheme.mesh
        d = scheme.dim
        self._corners = geometry.corners(mesh, d, slice(geometry.owned(mesh, d)))
        distances = _distances(self._corners[..., :2] - point[:2])
        nearest = distances == -maximum(mesh.comm, -distances)
        self.spacing = maximum(mesh.comm, geometry.diameters(self._corners[nearest][..., :2]))
        tensor = first_row(mesh.comm, mobilities[nearest, 0].reshape(-1, d * d))
        self._tensor = np.asarray(tensor).reshape(d, d)
        self._mobility = np.sqrt(np.linalg.det(self._tensor[:2, :2]))
        # This map makes the rock isotropic in plan, and keeps areas.
        self._stretch = np.linalg.cholesky(self._mobility * np.linalg.inv(self._tensor[:2, :2]))
        self._bottom = float(scheme.domain.bounds[0, 2]) if d == 3 else 0.0
        self._top = float(scheme.domain.bounds[1, 2]) if d == 3 else 1.0
        differs = abs(mobilities - self._tensor) > UNIFORM * self._mobility
        others = [w for w in scheme.model.wells if w is not well]
        obstacles = [
            self._corners[differs.any(axis=(1, 2, 3))],
            geometry.corners(mesh, d - 1, barriers),
            *self._sides(),
        ]
        gaps = [self._gaps(x) for x in obstacles]
        gaps += [self._gaps(np.atleast_2d(w.position)[None]) - w.radius for w in others]
        self._reach = -maximum(mesh.comm, -np.concatenate(gaps))

    def pressure(self, source: Expr, leakance: Expr | None) -> ufl.Form | None:
        """State the pressure at the point, or return None if the formula does not hold.

        Args:
            source: What enters in unit volume, less any leakage, and without the wells.
            leakance: The conductance of that leakage.
        """
        s = self._scheme
        if not self._is_wide or not self._is_radial or (s.dim == 3 and leakance is not None):
            return None
        x = ufl.SpatialCoordinate(s.mesh)
        squared = self._squared_distance(self._point)
        t = ufl.min_value(squared / self._constant(self._reach**2), 1)
        weight = t * (1 - t) ** 3
        # Its integral over a disc is 10 t^2 - 20 t^3 + 15 t^4 - 4 t^5 of the whole, which gives G.
        green = -ufl.ln(ufl.max_value(t, self._constant((self._radius / self._reach) ** 2)))
        green -= 5 * (1 - t**2) - 20 / 3 * (1 - t**3) + 15 / 4 * (1 - t**4) - 4 / 5 * (1 - t**5)
        dx = forms.on_cells(s.mesh, 1, self._cells)(degree=s.fine)
        # Both are normalised by the same quadrature, which makes a uniform source exact.
        of_weight, moment, of_green = s.integrate(
            weight=weight * dx, moment=weight * squared * dx, green=green * dx
        ).values()
        if leakance is not None:
            mean = s.integrate(leakance=leakance * green * dx)["leakance"] / of_green
            if mean * self.spacing**2 > self._mobility:  # The cells exceed the leakage factor.
                return None

        ratio = self._squared_distance(self._ends[0]) / self._constant(self._radius**2)
        logarithm = ufl.ln(ufl.max_value(ratio, 1)) / 2 + self._constant(self._penetration())
        transmissivity = self._mobility * (self._top - self._bottom)
        regular = s.p + self._constant(self._well.rate / (2 * np.pi * transmissivity)) * logarithm
        if not is_zero(s.model.force):
            regular -= ufl.dot(s.force, x - self._constant(self._point))
        of_source = moment / of_weight / (4 * self._mobility * of_green)
        mean_value = self._constant(1 / of_weight) * weight * regular
        return (mean_value + self._constant(of_source) * green * source) * dx

    @cached_property
    def _cells(self) -> NDArray[np.int32]:
        return np.flatnonzero(self._gaps(self._corners) < self._reach).astype(np.int32)

    @property
    def _radius(self) -> float:
        """The logarithmic capacity of the screen, which the stretch makes an ellipse."""
        return self._well.radius * np.linalg.svd(self._stretch, compute_uv=False).mean()

    @property
    def _depth(self) -> float:
        """The depth of the aquifer, stretched to make the rock isotropic. In 2D, zero."""
        if self._scheme.dim == 2:
            return 0.0
        return (self._top - self._bottom) * np.sqrt(self._mobility / self._tensor[2, 2])

    @property
    def _is_wide(self) -> bool:
        """Whether the ring is wide beside its cells, the bore and the depth."""
        widths = geometry.diameters(self._corners[self._cells][..., :2] @ self._stretch)
        width = maximum(self._scheme.mesh.comm, widths)
        return self._reach > max(width, LEAST_DEPTHS * self._depth, LEAST_RADII * self._radius)

    @property
    def _is_radial(self) -> bool:
        """Whether the well's own flow is known: that of a vertical well in linear Darcy flow."""
        model = self._scheme.model
        if model.barus or not is_literal(model.force):
            return False
        if self._scheme.dim == 2:
            return True
        vertical = (self._ends[0, :2] == self._ends[1, :2]).all() and not self._tensor[2, :2].any()
        return bool(vertical) and is_literal(model.source)

    def _sides(self) -> list[NDArray]:
        """Return the corners of the boundary's facets, but for a sealed, level top and bottom."""
        s = self._scheme
        found = []
        for patch in s.patches:
            x = geometry.corners(s.mesh, s.dim - 1, patch.facets)
            if s.dim == 3 and patch.normal is VELOCITY and patch.homogeneous:
                heights = (x[..., 2] - self._bottom) / (self._top - self._bottom)
                x = x[(heights.max(axis=1) > UNIFORM) & (heights.min(axis=1) < 1 - UNIFORM)]
            found.append(x)
        seams = s.domain.facets(record_of(s.domain).symmetry.periodic_parts)
        x = geometry.corners(s.mesh, s.dim - 1, seams)  # Each is at one of its two places.
        periods = record_of(s.domain).symmetry.periods
        return found + [x + sign * np.array(p.translation) for p in periods for sign in (-1, 0, 1)]

    def _gaps(self, corners: NDArray) -> NDArray[np.float64]:
        """Bound from below the stretched distances from the point to some simplices."""
        plan = (corners[..., :2] - self._point[:2]) @ self._stretch
        bulge = geometry.diameters(plan) / 4 if mapping.is_curved(self._scheme.mesh) else 0
        return _distances(plan) - bulge

    def _squared_distance(self, centre: NDArray) -> Expr:
        x = ufl.SpatialCoordinate(self._scheme.mesh)
        offset = ufl.as_vector([x[0], x[1]]) - self._constant(centre[:2])
        return forms.square(ufl.dot(offset, self._constant(self._stretch)))

    def _penetration(self) -> float:
        """Return what a short screen adds on its axis to the depth's mean, over Q / (2 pi T)."""
        if self._scheme.dim == 2:
            return 0.0
        heights = np.array([self._point[2], *np.sort(self._ends[:, 2])])
        z, low, high = np.clip((heights - self._bottom) / (self._top - self._bottom), 0, 1)
        shifts = 2.0 * np.arange(-IMAGES, IMAGES + 1)

        def tubes(start: float, stop: float) -> float:
            """Sum the potentials of a tube of unit strength and its copies two depths apart."""
            radius = self._radius / self._depth
            near, far = (np.arcsinh((z + shifts - end) / radius) for end in (start, stop))
            return np.sum(near - far) / 2

        screens = tubes(low, high) + tubes(-high, -low)  # The second is mirrored in the bottom.
        return screens / (high - low) - tubes(-1, 1)

    def _constant(self, value: float | NDArray) -> Expr:
        return forms.constant(self._scheme.mesh, value)


def _distances(corners: NDArray) -> NDArray[np.float64]:
    """Return how far the origin is from the convex hulls of some sets of points in the plane."""
    z = corners @ (1, 1j)
    # The nearest point lies on a segment between two of the corners, unless the hull holds it.
    start = z[:, :, None]
    segments = z[:, None] - start
    along = -(start * segments.conj()).real / np.where(segments == 0, 1, abs(segments) ** 2)
    nearest = abs(start + np.clip(along, 0, 1) * segments).min(axis=(1, 2))
    # Seen from outside the hull, the corners leave an empty sector of more than half a turn.
    angles = np.sort(np.angle(z), axis=1)
    sectors = np.diff(angles, axis=1, append=angles[:, :1] + 2 * np.pi)
    return np.where(sectors.max(axis=1) > np.pi, nearest, 0)
