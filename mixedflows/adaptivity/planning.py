"""Refinement by several levels at once, by equidistribution of a predicted error.

One level, which halves a cell's diameter, multiplies the error in it by a factor that follows from
its saturation constant. A bisection finds the threshold for which the predicted errors would sum
to the target if every cell above it were split. Cells are then split, with no solve in between,
until all are predicted to lie below it.

Where the error is rough and peaks at a vertex or along an edge, it is taken for a singularity.
Only the children that touch it keep the slow rate. The others form a ring of smooth cells, so that
the mesh is graded geometrically.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, domain_of, record_of
from mixedflows.domain.refinement import RoundOffError
from mixedflows.goals.saturation import patch_sums
from mixedflows.runtime.parallel import maximum, total

LEVEL_EXPONENT = 0.55
"""At degree p, one level gains as much as this many times p degrees do."""

ROUGH = 0.25
"""The saturation constant above which a peak of the error is taken for a singularity."""

SLOWEST = 0.8
"""The most of a cell's error that one level is expected to leave."""

PEAK = 0.4
"""A vertex counts as a peak if it has this fraction of the error of each neighbour."""

GROWTH = 6
"""A step multiplies the cells by about this at most, since a coarse mesh predicts badly."""

CHEAP = 400
"""A step may always go to about so many cells, whose solve costs little more than its set-up."""

CLOSURE = 1.5
"""The new cells that conformity makes of each planned one."""

DEEPEST = 16
"""The most levels in one step."""

_KEY = "_plan"
"""The name of the cell data by which children inherit the forecast."""


@dataclass(frozen=True)
class _Forecast:
    """How the error of some cells would fall under refinement. Each array has a row for each.

    Attributes:
        degree: That of the solution whose error it is.
        error: The present error.
        gain: What one level multiplies it by.
        support: The dimension of the set that it gathers at: 0 for a singular vertex, 1 for a
            singular edge, and otherwise that of the cell. So 2^support children inherit it.
        volume: The cell's volume.
        reach: The distance of its midpoint from the singularity.
        ends: The two ends of the singular edge, or twice the vertex.
    """

    degree: int
    error: NDArray[np.float64]
    gain: NDArray[np.float64]
    support: NDArray[np.float64]
    volume: NDArray[np.float64]
    reach: NDArray[np.float64]
    ends: NDArray[np.float64]

    @classmethod
    def of(cls, domain: Domain, errors: NDArray, saturation: NDArray, degree: int) -> Self:
        """Make the forecast of a domain's owned cells. Collective."""
        corners = _owned_corners(domain)
        heights = _singular_peaks(domain, errors, saturation)
        peaks = (heights > 0).sum(axis=1)
        singular = (peaks == 1) | (peaks == 2)
        # A cell's two highest corners. With one peak, both ends are that one.
        highest = np.argsort(-heights, axis=1, stable=True)[:, :2]
        highest[peaks != 2, 1] = highest[peaks != 2, 0]
        ends = np.take_along_axis(corners, highest[..., None], axis=1)
        gain = saturation ** (LEVEL_EXPONENT * degree)
        return cls(
            degree=degree,
            error=errors,
            gain=np.clip(gain, _smooth_gain(degree), np.where(singular, SLOWEST, ROUGH)),
            support=np.where(singular, peaks - 1.0, domain.dim),
            volume=geometry.volumes(corners),
            reach=_distance(corners.mean(axis=1, keepdims=True), ends)[:, 0],
            ends=ends,
        )

    @classmethod
    def unpacked(cls, degree: int, table: NDArray, dim: int) -> Self:
        """Undo `packed`."""
        error, gain, support, volume, reach = table[:, :5].T
        return cls(degree, error, gain, support, volume, reach, table[:, 5:].reshape(-1, 2, dim))

    def packed(self) -> NDArray[np.float64]:
        """Lay the arrays side by side, as cell data."""
        scalars = self.error, self.gain, self.support, self.volume, self.reach
        return np.column_stack([*scalars, self.ends[:, 0], self.ends[:, 1]])

    def outcome(self, threshold: float) -> tuple[float, float]:
        """Return the error that is left, and the cells that are added, by meeting a threshold."""
        dim = self.ends.shape[2]
        smooth = _smooth_gain(self.degree)
        heirs = 2**self.support
        levels = _levels(self.error, threshold, self.gain / heirs)
        left = (self.error * self.gain**levels).sum()
        added = (heirs**levels - 1).sum()
        singular = self.support < dim
        for level in range(int(levels[singular].max(initial=0))):
            # Each level leaves a ring of children that no longer touch the singularity.
            deep = singular & (levels > level)
            parents = heirs[deep] ** level
            ring = (2**dim - heirs[deep]) * parents
            each = smooth * self.error[deep] * self.gain[deep] ** level / parents
            more = _levels(each, threshold, smooth / 2**dim)
            left += (ring * each * smooth**more).sum()
            added += (ring * 2.0 ** (dim * more)).sum()
        return left, added

    def of_descendants(self, corners: NDArray) -> NDArray[np.float64]:
        """Predict the errors of cells, given for each the row of its ancestor."""
        dim = corners.shape[2]
        size = (geometry.volumes(corners) / self.volume) ** (1 / dim)  # Over the ancestor's.
        power = self.support - np.log2(self.gain)
        inherited = size**power
        distance = _distance(corners.mean(axis=1, keepdims=True), self.ends)[:, 0]
        # A shape may have moved the singular vertex a little.
        detached = _distance(corners, self.ends).min(axis=1) > 0.05 * distance
        # In a ring, the error scales as the singularity's with the distance, and as a smooth
        # solution's with the size over the distance.
        away = distance / self.reach
        smooth_power = dim - np.log2(_smooth_gain(self.degree))
        in_ring = _smooth_gain(self.degree) * away**power * (2 * size / away) ** smooth_power
        ring = detached & (self.support < dim)
        return self.error * np.where(ring, np.minimum(in_ring, inherited), inherited)


def planned(
    domain: Domain, errors: NDArray, saturation: NDArray, degree: int, target: float, room: float
) -> Domain:
    """Refine a domain so that the cells' errors are likely to sum to a target. Collective.

    Args:
        domain: The present mesh.
        errors: Those of its owned cells.
        saturation: What one degree more would multiply them by.
        degree: The degree that they belong to.
        target: The sum to reach.
        room: The most cells to plan for.
    """
    comm = domain.comm
    forecast = _Forecast.of(domain, errors, saturation, degree)
    # A strong singularity takes several steps, and the other cells need not run ahead of it.
    target = max(target, 2 * total(comm, errors * forecast.gain**DEEPEST))

    def outcome(threshold: float) -> tuple[float, float]:
        left, added = comm.allreduce(np.array(forecast.outcome(threshold)))
        return left, domain.num_cells + CLOSURE * added

    def threshold_within(most_cells: float) -> float:
        """Bisect for the largest threshold that meets the target, or the least that fits."""
        high = 0.99 * maximum(comm, errors)
        low = high * np.exp(-40)
        for _ in range(14):
            middle = np.sqrt(low * high)
            left, cells = outcome(middle)
            if left <= target or cells > most_cells:
                low = middle
            else:
                high = middle
        return low if outcome(low)[1] <= most_cells else high

    most = min(max(GROWTH * domain.num_cells, CHEAP), room)
    threshold = threshold_within(room)
    if (needed := outcome(threshold)[1]) > 1.5 * most:  # Leave the last step most of the work.
        threshold = threshold_within(min(most, needed / 3))
    return _refined(domain, forecast, threshold, min(room, 2 * most))


def _refined(domain: Domain, forecast: _Forecast, threshold: float, most_cells: float) -> Domain:
    """Split cells until none is predicted to exceed a threshold, or there are too many."""
    ghosts = geometry.local(domain.mesh, domain.dim) - len(forecast.error)
    domain = _with_plan(domain, np.pad(forecast.packed(), ((0, ghosts), (0, 0))))
    for level in range(DEEPEST):
        corners = _owned_corners(domain)
        table = record_of(domain).values[_KEY][: len(corners)]
        inherited = _Forecast.unpacked(forecast.degree, table, domain.dim)
        marked = inherited.of_descendants(corners) > threshold
        if not total(domain.comm, marked) or domain.num_cells > most_cells:
            break
        try:
            domain = domain.refine(marked)
        except RoundOffError:
            if level == 0:
                raise
            break  # The levels so far still count.
    return _with_plan(domain, None)


def _with_plan(domain: Domain, table: NDArray | None) -> Domain:
    record = record_of(domain)
    values = {name: rows for name, rows in record.values.items() if name != _KEY}
    return domain_of(replace(record, values=values if table is None else {**values, _KEY: table}))


def _singular_peaks(domain: Domain, errors: NDArray, saturation: NDArray) -> NDArray[np.float64]:
    """Return the height of the error at each corner that is a rough peak, and zero at the rest."""
    sums = patch_sums(domain, errors)
    # Only at a singular vertex do all cells have a large error, so take their geometric mean.
    logarithms = np.log(errors + 1e-3 * sums.min(axis=1) + 1e-300)
    heights = np.exp(patch_sums(domain, logarithms) / patch_sums(domain, np.ones_like(errors)))
    outdone = patch_sums(domain, heights < PEAK * heights.max(axis=1, keepdims=True)) > 0
    rough = patch_sums(domain, errors * saturation) > ROUGH * sums
    return heights * (rough & ~outdone)


def _smooth_gain(degree: int) -> float:
    """Return what a level multiplies a smooth goal's error by, which falls like h^(2 p + 2)."""
    return 4.0 ** -(degree + 1)


def _levels(errors: NDArray, threshold: float, factor: NDArray | float) -> NDArray:
    """Count the levels that bring errors below a threshold, if each multiplies them by a factor."""
    levels = np.log(np.maximum(errors / threshold, 1)) / -np.log(factor)
    return np.minimum(np.ceil(levels), DEEPEST)


def _owned_corners(domain: Domain) -> NDArray[np.float64]:
    return geometry.corners(domain.mesh, domain.dim, slice(geometry.owned(domain.mesh, domain.dim)))


def _distance(points: NDArray, ends: NDArray) -> NDArray[np.float64]:
    """Measure from each cell's points, shaped (cells, points, d), to its segment."""
    along = ends[:, 1:] - ends[:, :1]
    offset = points - ends[:, :1]
    fraction = (offset * along).sum(axis=2) / np.maximum((along**2).sum(axis=2), 1e-300)
    return np.linalg.norm(offset - np.clip(fraction, 0, 1)[..., None] * along, axis=2)
