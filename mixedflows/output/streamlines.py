"""Streamlines of a velocity in the plane of a picture."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.fem.evaluation import values_at
from mixedflows.output.sections import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAMPLES = 25_000
"""The velocity is sampled on a raster of about this many points."""

AT_REST = 1e-8
"""Below this fraction of the largest speed, the direction of the flow is mostly round-off."""


@dataclass(frozen=True, eq=False)
class Streamlines:
    """A velocity's two components in a section, on a raster that rank 0 holds.

    Attributes:
        x: The abscissae of the raster.
        y: Its ordinates.
        velocity: Shaped (2, y, x), and masked where there is no fluid or no flow.
    """

    x: NDArray
    y: NDArray
    velocity: np.ma.MaskedArray

    @classmethod
    def of(cls, section: Section, velocity: fem.Function) -> Self:
        """Sample a velocity. Collective."""
        lower, upper = section.domain.bounds[:, section.axes]
        extent = upper - lower
        counts = np.clip(extent * np.sqrt(SAMPLES / extent.prod()), 40, SAMPLES / 40).astype(int)
        inset = extent / counts / 2  # No line is to creep along a wall.
        x, y = map(np.linspace, lower + inset, upper - inset, counts)
        y = y if section.domain.comm.rank == 0 else y[:0]
        points = np.full((len(y), len(x), 3), section.level)
        points[..., section.axes] = np.stack(np.meshgrid(x, y), axis=-1)
        values, inside = values_at(velocity, points.reshape(-1, 3))
        scale = np.abs(values).max(initial=0) or 1
        in_plane = values[:, section.axes].T / scale
        hidden = ~inside | (np.hypot(*in_plane) < AT_REST)
        masked = np.ma.array(in_plane, mask=[hidden, hidden])
        return cls(x, y, masked.reshape(2, len(y), len(x)))

    def draw(self, axes: "Axes") -> None:
        """Trace the lines, and draw them over a panel."""
        if self.velocity.mask.all():
            return
        aspect = np.clip(np.ptp(self.y) / np.ptp(self.x), 0.1, 10) ** 0.5
        density: Any = max(0.7 / aspect, 0.4), max(0.7 * aspect, 0.4)
        u, v = self.velocity
        extent = axes.dataLim.frozen()
        lines = axes.streamplot(
            self.x, self.y, u, v, density=density, linewidth=0.6, color="white", arrowsize=0.7
        ).lines
        lines.set_segments([self._cut(line) for line in lines.get_segments()])
        axes.dataLim.set(extent)  # The arrows' heads would widen a small domain's to centimetres.

    def _cut(self, line: NDArray) -> NDArray:
        """Break a line at the holes that one step of the tracer has jumped."""
        # Sample each step 16 times, and look each sample up at its nearest point of the raster.
        steps = np.linspace(0, len(line) - 1, 16 * (len(line) - 1) + 1)
        fine = np.column_stack([np.interp(steps, np.arange(len(line)), c) for c in line.T])
        i, j = (
            np.rint(np.interp(c, raster, np.arange(len(raster)))).astype(int)
            for c, raster in zip(fine.T, (self.x, self.y), strict=True)
        )
        fine[np.ma.getmaskarray(self.velocity)[0, j, i]] = np.nan
        return fine
