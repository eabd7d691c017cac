"""Rasters, and how the cells of a mesh lie in one."""

import copy
from collections.abc import Iterable, Iterator, Sequence, Sized
from itertools import product
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mixedflows.data.arrays import batches, numbers
from mixedflows.domain import bricks
from mixedflows.domain.domain import Domain
from mixedflows.domain.geometry import describe
from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import warn

SNAP = 1e-4
"""A vertex this near a line, in raster cells, is on it: files hold single precision."""

NO_DATA = (-9999, -32768, -99999)
"""Numbers that stand for a missing value in files, as do those beyond `HUGE`."""

HUGE = 1e29

SEAL = 1e-8
"""The permeability of an impermeable cell, as a fraction of the least of the others."""


class Grid:
    """Values on the cells of a raster. A mesh cell takes the value under its midpoint.

    Args:
        values: Indexed `[i, j]` or `[i, j, k]` along x, y, z. Further axes hold the components of
            a vector or tensor. Masked and NaN cells have no value, and their centres must lie
            outside the domain. Where its outline cuts one, the nearest neighbour's value holds.
        lower: The corner of the raster at its first value.
        upper: The opposite corner. A coordinate may fall towards it, as y does down a map.
        lines: In place of the corners, for unequal spacing: along each axis, the coordinates of
            the lines between the cells, both ends included. They may rise or fall.
    """

    # The defaults are for the pickles of earlier releases.
    _lines: tuple[NDArray[np.float64], ...] | None = None
    _is_image = False

    def __init__(
        self,
        values: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        lines: Sequence[ArrayLike] | None = None,
    ) -> None:
        if not (lower is None) == (upper is None) == (lines is not None):
            raise InputError("a Grid needs either its corners, lower and upper, or its lines")
        self.values = numbers("a Grid's values", values)
        self._is_image = np.asarray(values).dtype == bool
        if lines is not None:
            self._lines = _checked_lines(lines, self.values.shape)
            lower = [x[0] for x in self._lines]
            upper = [x[-1] for x in self._lines]
        self.lower = numbers("a Grid's lower", lower)
        self.upper = numbers("a Grid's upper", upper)
        if self.lower.shape not in {(2,), (3,)} or self.lower.shape != self.upper.shape:
            raise InputError("a Grid's lower and upper must both have 2 or both 3 coordinates")
        if not (np.isfinite([self.lower, self.upper]).all() and (self.lower != self.upper).all()):
            raise InputError("a Grid's lower and upper must be finite, and differ along every axis")
        if self.values.ndim < len(self.lower) or not self.values.size:
            raise InputError(
                f"a Grid in {len(self.lower)}D cannot have values of shape {self.values.shape}"
            )
        _warn_of_markers(self.values)

    def domain(
        self,
        *,
        keep: str | Sequence[str] | None = None,
        periodic: bool | str = False,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Domain:
        """Make the simplices that follow the raster's lines, without its masked or NaN cells.

        Of a boolean image, the cells that are True are meshed. The parts are those of `rectangle`
        or `box`, and "masked" for the facets towards the cells that are left out. The values of
        rank 0 are used.

        Args:
            keep: Which pieces to keep, where such cells cut the raster apart: "all", or those that
                reach any of some sides. By default, those that join two opposite sides are kept,
                and the largest unless it is a cavity beside them, with a warning if there are
                others.
            periodic: Whether the raster repeats; or along which axes, such as "x" or "xy". Pieces
                then join across those sides, and a facet there that faces no cell is "masked".
            comm: The ranks to divide the mesh among.
        """
        axes = "xyz"[: len(self.lower)]
        repeated = axes * bool(periodic) if isinstance(periodic, bool | np.bool_) else periodic
        if not (isinstance(repeated, str) and set(repeated) <= set(axes)):
            raise InputError(f"periodic must be True, False or some of {axes!r}, not {periodic!r}")
        flags = ~no_data(self)
        if self._is_image:
            flags &= self.values.reshape(*flags.shape, -1).any(axis=-1)
        elif comm.bcast(_is_segmented(self)):
            warn(
                comm,
                "this Grid looks like a segmented image, but holds numbers, so its solid is meshed "
                "too. To mesh the pores alone, pass flags that are True there, such as image > 0",
            )
        lines = [np.sort(x) for x in lines_of(self)]
        falling = tuple(np.flatnonzero(self.lower > self.upper).tolist())
        along = [number for number, axis in enumerate(axes) if axis in repeated]
        return bricks.from_flags(comm, lines, np.flip(flags, falling), keep, along)

    def __repr__(self) -> str:
        size = " x ".join(map(str, counts(self)))
        return f"<Grid of {size} cells from {describe(self.lower)} to {describe(self.upper)}>"


def _checked_lines(lines: Any, shape: tuple[int, ...]) -> tuple[NDArray[np.float64], ...]:
    if not isinstance(lines, Sized) or len(lines) not in {2, 3} or len(lines) > len(shape):
        raise InputError(
            "a Grid's lines must be 2 or 3 lists of coordinates, one for each axis of its values, "
            f"whose shape is {shape}"
        )
    arrays = tuple(numbers("a Grid's lines", x) for x in cast(Iterable, lines))
    for axis, x, count in zip("xyz", arrays, shape, strict=False):
        if x.shape != (count + 1,):
            raise InputError(
                f"a Grid with {count} cells along {axis} needs a list of {count + 1} lines there, "
                f"both ends included, not the shape {x.shape}"
            )
        if not (np.isfinite(x).all() and ((np.diff(x) > 0).all() or (np.diff(x) < 0).all())):
            raise InputError(
                f"a Grid's lines along {axis} must be finite, and rise or fall throughout: they "
                "are coordinates, not the widths of cells"
            )
    return arrays


def no_data_markers(values: NDArray) -> NDArray:
    """Pick the numbers that a file has put where it has no value."""
    finite = values[np.isfinite(values)]
    least = finite.min(initial=0)
    return finite[(np.abs(finite) > HUGE) | ((finite == least) & (least in NO_DATA))]


def _warn_of_markers(values: NDArray) -> None:
    if (markers := no_data_markers(values)).size:
        warn(
            MPI.COMM_SELF,
            f"a Grid holds {markers[0]:g} in {markers.size} of its {values.size} values. If that "
            "stands for no data, put NaN there or mask it; as it is, it is taken for a value",
        )


def _is_segmented(grid: Grid) -> bool:
    """Tell whether a raster holds zeros and ones, or zeros and 255, and nothing else."""
    values = grid.values
    if values.ndim > len(grid.lower) or values.min() != 0 or values.max() not in {1, 255}:
        return False
    return bool(((values == 0) | (values == values.max())).all())


def sealed(grid: Grid) -> Grid:
    """Replace the zeros of a permeability, which mark shale in reservoir decks, by tiny values."""
    zeros = grid.values == 0
    principal = grid.values.shape[len(grid.lower) :] in {(), (len(grid.lower),)}
    if not (principal and zeros.any() and (grid.values > 0).any()):
        return grid
    floor = SEAL * grid.values[grid.values > 0].min()
    warn(
        MPI.COMM_SELF,
        f"the Grid of the permeability holds {zeros.sum()} zeros, which are taken as {floor:.3g}, "
        f"or {SEAL:g} of its least other value. To leave such cells out, put NaN there and mesh "
        "the rest by grid.domain()",
    )
    result = copy.copy(grid)
    result.values = np.where(zeros, floor, grid.values)
    return result


def extruded(grid: Grid, bottom: float, top: float) -> Grid:
    """Make a map into a 3D raster of one layer."""
    result = copy.copy(grid)
    result.values = grid.values[:, :, None]
    result.lower = np.append(grid.lower, bottom)
    result.upper = np.append(grid.upper, top)
    result._lines = grid._lines and (*grid._lines, np.array([bottom, top]))
    return result


def counts(grid: Grid) -> tuple[int, ...]:
    """Return the number of cells along each axis."""
    return grid.values.shape[: len(grid.lower)]


def no_data(grid: Grid) -> NDArray[np.bool_]:
    """Flag the cells that have no value."""
    return np.isnan(grid.values).reshape(*counts(grid), -1).any(axis=-1)


def lines_of(grid: Grid) -> Sequence[NDArray[np.float64]]:
    """Return the coordinates of the lines along each axis, in the order of the values."""
    ends = zip(grid.lower, grid.upper, counts(grid), strict=True)
    return grid._lines or [np.linspace(first, last, count + 1) for first, last, count in ends]


def position(grid: Grid, points: NDArray) -> NDArray[np.float64]:
    """Express points, along the last axis, in units of raster cells from the first corner."""
    if grid._lines is None:
        return (points - grid.lower) / (grid.upper - grid.lower) * counts(grid)
    result = np.empty(points.shape)
    for axis, lines in enumerate(grid._lines):
        x = points[..., axis]
        sign = np.sign(lines[-1] - lines[0])
        cell = np.searchsorted(sign * lines[1:-1], sign * x, side="right")
        result[..., axis] = cell + (x - lines[cell]) / np.diff(lines)[cell]
    return result


def cells_under(grid: Grid, name: str, points: NDArray) -> NDArray[np.intp]:
    """Find the raster cells under some points, one a row, or refuse if there are none."""
    if points.shape[1] != len(grid.lower):
        raise InputError(f"{name} is a {len(grid.lower)}D Grid on a {points.shape[1]}D domain")
    low, high = np.sort([grid.lower, grid.upper], axis=0)
    outside = ((points < low) | (points >= high)).any(axis=1)
    if outside.any():
        raise InputError(f"the Grid of {name} does not reach {describe(points[outside][0])}")
    return np.minimum(position(grid, points).astype(int), np.subtract(counts(grid), 1))


def centres(grid: Grid, cells: NDArray) -> NDArray[np.float64]:
    """Return the centres of some raster cells, whose indices run along the last axis."""
    middles = [(x[:-1] + x[1:]) / 2 for x in lines_of(grid)]
    return np.stack([x[cells[..., axis]] for axis, x in enumerate(middles)], axis=-1)


def sizes(grid: Grid, cells: NDArray) -> NDArray[np.float64]:
    """Return the lengths of the sides of some raster cells, likewise."""
    if grid._lines is None:  # All are then equal to the last bit.
        return np.broadcast_to(np.abs(grid.upper - grid.lower) / counts(grid), cells.shape)
    widths = [np.abs(np.diff(x)) for x in grid._lines]
    return np.stack([x[cells[..., axis]] for axis, x in enumerate(widths)], axis=-1)


def nearest_with_data(grid: Grid, cells: NDArray) -> NDArray[np.intp]:
    """Replace each of some raster cells by the nearest one that touches it and has a value."""
    steps = np.array(list(product((-1, 0, 1), repeat=len(grid.lower))))
    around = (cells[:, None] + steps).clip(0, np.subtract(counts(grid), 1))
    spacing = (sizes(grid, around) + sizes(grid, cells[:, None])) / 2
    distances = np.linalg.norm(steps * spacing, axis=2)
    distances[no_data(grid)[*np.moveaxis(around, -1, 0)]] = np.inf
    return around[np.arange(len(cells)), distances.argmin(axis=1)]


def overlaps(grid: Grid, simplices: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Pair the simplices that a raster's lines cut with the raster cells that they meet.

    A cell without a value counts only for a simplex that holds its centre, which is how GIS cuts
    a raster to an outline.

    Yields:
        In batches: the number of the simplex, the value of the raster cell, and the volume that
        this has in common with the simplex's bounding box.
    """
    x = position(grid, simplices)
    x = np.where(np.abs(x - x.round()) < SNAP, x.round(), x)
    low = np.maximum(x.min(axis=1), 0)
    high = np.minimum(x.max(axis=1), counts(grid))
    first = np.floor(low).astype(int)
    widths = np.maximum(np.ceil(high).astype(int) - first, 0)
    cut = np.flatnonzero(widths.prod(axis=1) > 1)
    x = simplices[cut]
    low, high, first, widths = (array[cut] for array in (low, high, first, widths))
    # The gradients of the barycentric coordinates.
    gradients = np.linalg.inv(x[:, 1:] - x[:, :1])
    gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
    for i, number in batches(widths.prod(axis=1)):
        # Unravel each number into a raster cell of its simplex's bounding box.
        cells = first[i]
        for axis in range(cells.shape[1]):
            number, step = np.divmod(number, widths[i, axis])
            cells[:, axis] += step
        values = grid.values[*cells.T]
        known = ~np.isnan(values).reshape(len(i), -1).any(axis=1)
        # The highest value of each barycentric coordinate in the raster cell.
        sides = sizes(grid, cells)
        at_centre = np.einsum("pa,pab->pb", centres(grid, cells) - x[i, 0], gradients[i])
        rise = (0.5 - 2 * SNAP) * np.einsum("pa,pab->pb", sides, np.abs(gradients[i]))
        highest = at_centre + known[:, None] * rise
        highest[:, 0] += 1
        meets = (highest > -1e-12).all(axis=1)
        common = sides * (np.minimum(high[i], cells + 1) - np.maximum(low[i], cells))
        yield cut[i[meets]], values[meets], common[meets].prod(axis=1)
