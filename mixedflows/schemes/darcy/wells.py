"""Wells as singular sources, on circles or tubes that the mesh need not follow.

A screen stands as many lines parallel to its axis, evenly spaced round it; in 2D they are points.
Each line is clipped to each cell, so the moments of the source are found however small the well
is, and their sum is the rate.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from scipy.linalg import null_space

from mixedflows.data.arrays import batches
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry, mapping
from mixedflows.exceptions import InputError
from mixedflows.fem import forms, jit
from mixedflows.fem.forms import Expr
from mixedflows.models.well import Well
from mixedflows.runtime.parallel import maximum, total

LINES_PER_CELL = 16
"""How many lines cross the narrowest cell on a screen."""

FEWEST_LINES = 2**8
MOST_LINES = 2**20

UNBENDING_STEPS = 12
"""The iterations that find a point of a screen in a curved cell."""


class Screen:
    """A well's screen, and the owned cells that it may cross.

    Attributes:
        across: Two orthonormal columns, normal to the axis.
        cells: The cells.
        widths: Their widths, seen along the axis.
        lines: The number of lines.
    """

    def __init__(self, scheme: Scheme, well: Well, corners: NDArray, boxes: NDArray) -> None:
        ends = np.atleast_2d(well.position)
        if ends.shape[1] != scheme.dim:
            wanted = "the two ends of its screen" if scheme.dim == 3 else "a point (x, y)"
            raise InputError(f"in {scheme.dim}D the position of {well} must be {wanted}")
        self.mesh = scheme.mesh
        self.radius = well.radius
        self.origin = ends[0]
        self.axis = ends[-1] - ends[0]
        self.length = float(np.linalg.norm(self.axis))
        self.across = null_space(self.axis[None]) if self.length else np.eye(2)
        low = ends.min(axis=0) - self.radius
        high = ends.max(axis=0) + self.radius
        near = np.flatnonzero(((boxes[0] <= high) & (boxes[1] >= low)).all(axis=1))

        # Seen along the axis, each cell lies in a disc, and so in a sector. Points are complex.
        seen = (corners[near] - self.origin) @ self.across @ (1, 1j)
        centres = seen.mean(axis=1)
        reach = np.abs(seen - centres[:, None]).max(axis=1)
        crossed = np.abs(np.abs(centres) - self.radius) <= reach
        self.cells = near[crossed].astype(np.int32)
        centres = centres[crossed]
        reach = reach[crossed]
        self.widths = 2 * reach
        self._corners = corners[self.cells] - self.origin
        around = max(2 * np.pi * self.radius * maximum(self.mesh.comm, 1 / self.widths), 1)
        power = int(np.ceil(np.log2(LINES_PER_CELL * around)))
        self.lines = min(max(2**power, FEWEST_LINES), MOST_LINES)
        # The range of lines in each cell's sector: all of them if its disc holds the axis.
        sine = reach / np.maximum(np.abs(centres), reach)
        half = np.where(sine < 1, np.arcsin(sine), np.pi)
        spacing = 2 * np.pi / self.lines
        self._first = np.floor((np.angle(centres) - half) / spacing).astype(int)
        self._counts = np.minimum(np.ceil(2 * half / spacing).astype(int) + 1, self.lines)

    def quadrature(self, degree: int) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Yield in batches points' places in `cells`, reference coordinates, and weights.

        The weights of a whole screen sum to its length, or in 2D to one.
        """
        nodes, weights = basix.make_quadrature(
            basix.CellType.interval, degree if self.length else 0
        )
        inverses = np.linalg.inv(self._corners[:, 1:] - self._corners[:, :1])
        for i, line in batches(self._counts):
            angles = 2 * np.pi * ((self._first[i] + line) % self.lines + 0.5) / self.lines
            x = self.radius * np.column_stack([np.cos(angles), np.sin(angles)]) @ self.across.T
            start = np.einsum("pa,pab->pb", x - self._corners[i, 0], inverses[i])
            step = self.axis @ inverses[i]
            enters, leaves = _clip(mapping.barycentric(start), mapping.barycentric(start + step))
            inside = np.flatnonzero(leaves > enters)
            fractions = (leaves - enters)[inside, None]
            along = enters[inside, None] + fractions * nodes.T
            points = start[inside, None] + along[..., None] * step[inside, None]
            places = np.repeat(i[inside], len(nodes))
            points = self._unbent(places, points.reshape(-1, len(self.axis)), inverses[places])
            yield places, points, (fractions * weights).ravel() * (self.length or 1) / self.lines

    def _unbent(self, places: NDArray, points: NDArray, inverses: NDArray) -> NDArray:
        """Correct reference coordinates that were found as if the cells were straight."""
        if not mapping.is_curved(self.mesh):
            return points
        corners = self._corners[places] + self.origin
        d = len(self.axis)
        target = np.einsum("pv,pva->pa", mapping.barycentric(points), corners)
        straight = np.pad(target, ((0, 0), (0, 3 - d)))
        for _ in range(UNBENDING_STEPS):
            straight[:, :d] += target - mapping.bend(self.mesh, self.cells[places], straight)[:, :d]
        return points + np.einsum("pa,pab->pb", straight[:, :d] - target, inverses)


def _clip(start: NDArray, end: NDArray) -> tuple[NDArray, NDArray]:
    """Find where segments enter and leave a simplex, by the clipping of Liang and Barsky."""
    crossing = start / np.where(start == end, 1, start - end)
    enters = np.where(start < 0, np.where(end < 0, 1, crossing), 0).max(axis=1)
    return enters, np.where(end < 0, crossing, 1).min(axis=1)


def _log(ratio: NDArray) -> NDArray[np.float64]:
    """Return the logarithm of a large ratio, and next to nothing for a small one."""
    return np.log1p(ratio**2) / 2


class WellSource:
    """The source of some wells. Making it is collective.

    Args:
        scheme: Where they are needed.
        wells: The wells.
        mobility: The permeability over the viscosity, by which a screen divides its rate.

    Attributes:
        density: The source's projection on P_(k+1): one degree more than the scheme takes of it,
            so that the residual of mass shows what the scheme misses.
        unresolved: In each owned cell, the energy of the radial flow between the screen and the
            scale that this projection sees.
    """

    def __init__(self, scheme: Scheme, wells: Sequence[Well], mobility: Expr) -> None:
        mesh = scheme.mesh
        d = scheme.dim
        self._scheme = scheme
        self._space = forms.dg_space(mesh, scheme.degree + 1, modal=True)
        self._fit = basix.create_element(
            basix.ElementFamily.P,
            mesh.basix_cell(),
            scheme.degree if forms.varies(mobility) else 0,
            basix.LagrangeVariant.gl_centroid,
            discontinuous=True,
        )
        tensor = mobility if mobility.ufl_shape else mobility * ufl.Identity(d)
        self._resistance = ufl.inv(mobility) if mobility.ufl_shape else 1 / mobility
        self._mobility = jit.compile_expression(mesh, tensor, self._fit.points)
        corners = geometry.corners(mesh, d, slice(geometry.owned(mesh, d)))
        boxes = np.array([corners.min(axis=1), corners.max(axis=1)])
        moments = np.zeros((len(corners), self._space.element.space_dimension))
        self.unresolved, self._goal_weight = np.zeros((2, len(corners)))
        for well in wells:
            screen = Screen(scheme, well, corners, boxes)
            weighted, transmissivities = self._moments(screen)
            if not (transmissivity := total(mesh.comm, transmissivities)):
                raise InputError(f"the screen of {well} lies outside the domain")
            drawdown = well.rate / transmissivity
            moments[screen.cells] += drawdown * weighted
            strength = abs(drawdown) * np.sqrt(transmissivities / (2 * np.pi))
            widths = np.minimum(screen.widths, screen.length or np.inf) / well.radius
            self.unresolved[screen.cells] += strength**2 * _log(widths / (scheme.degree + 2) ** 2)
            # Values at points go on swinging after the energy has settled.
            self._goal_weight[screen.cells] += strength * _log(widths / (scheme.degree + 1))
        # The basis is orthonormal on the reference cell, so moments are coefficients there.
        on_reference = forms.from_cell_values(self._space, moments)
        self.density = on_reference / abs(ufl.JacobianDeterminant(mesh))

    @cached_property
    def mobilities(self) -> NDArray[np.float64]:
        """The mobility at a few points of each owned cell, shaped (cells, points, d, d)."""
        mesh = self._scheme.mesh
        d = self._scheme.dim
        cells = np.arange(geometry.owned(mesh, d), dtype=np.int32)
        return self._mobility.eval(mesh, cells).reshape(len(cells), len(self._fit.points), d, d)

    def goal_error(self, excess: Expr) -> NDArray[np.float64]:
        """Estimate in each owned cell what the unresolved radial flow adds to a goal.

        The last degree has narrowed the scale that is seen by some factor. The adjoint is taken to
        gain as much energy again with each such factor down to the radius, as it does if the goal
        is the pressure in the bore. A goal far away has next to nothing left to gain.

        Args:
            excess: What the adjoint's velocity has beyond the degree below the scheme's.
        """
        s = self._scheme
        density = ufl.dot(self._resistance * excess, excess)
        dx = s.dx(2 * s.degree + 2)
        [gained] = forms.integrate_by_cell(s.data.cellwise, lambda z: density * z * dx)
        return self._goal_weight * np.sqrt(
            abs(gained) / (2 * np.log((s.degree + 2) / (s.degree + 1)))
        )

    def _moments(self, screen: Screen) -> tuple[NDArray, NDArray]:
        """Integrate over a screen, in each of its cells, the mobility times the basis and alone."""
        element = self._space.element.basix_element
        d = self._scheme.dim
        moments = np.zeros((len(screen.cells), element.dim))
        sums = np.zeros(len(screen.cells))
        if not len(screen.cells):
            return moments, sums
        tensors = self._mobility.eval(self._scheme.mesh, screen.cells).reshape(len(sums), -1, d, d)
        # The geometric mean across the axis, interpolated by its logarithm to stay positive.
        logarithms = np.linalg.slogdet(screen.across.T @ tensors @ screen.across).logabsdet / 2
        for places, points, weights in screen.quadrature(element.degree + self._fit.degree):
            if len(places):
                fit, basis = (e.tabulate(0, points)[0, ..., 0] for e in (self._fit, element))
                weights = weights * np.exp(np.sum(fit * logarithms[places], axis=1))
                np.add.at(moments, places, weights[:, None] * basis)
                np.add.at(sums, places, weights)
        return moments, sums
