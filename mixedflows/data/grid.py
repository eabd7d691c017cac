"""Rasters, and how the cells of a mesh lie in one."""

from collections.abc import Iterator, Sequence
from itertools import product

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mixedflows.data.arrays import batches, numbers
from mixedflows.domain import bricks
from mixedflows.domain.domain import Domain
from mixedflows.domain.geometry import describe
from mixedflows.exceptions import InputError

SNAP = 1e-4
"""A vertex this near a line, in raster cells, is on it: files hold single precision."""


class Grid:
    """Values on the cells of a raster. A mesh cell takes the value under its midpoint.

    Args:
        values: Indexed `[i, j]` or `[i, j, k]` along x, y, z. Further axes hold the components of
            a vector or tensor. Masked and NaN cells have no value, and their centres must lie
            outside the domain. Where its outline cuts one, the nearest neighbour's value holds.
        lower: The lower corner of the raster.
        upper: Its upper corner.
    """

    def __init__(self, values: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        self.values, self.lower, self.upper = (
            numbers(f"a Grid's {name}", array)
            for name, array in {"values": values, "lower": lower, "upper": upper}.items()
        )
        if self.lower.shape not in {(2,), (3,)} or self.lower.shape != self.upper.shape:
            raise InputError("a Grid's lower and upper must both have 2 or both 3 coordinates")
        if not (np.isfinite([self.lower, self.upper]).all() and (self.lower < self.upper).all()):
            raise InputError("a Grid's lower must be below its upper in every coordinate")
        if self.values.ndim < len(self.lower) or not self.values.size:
            raise InputError(
                f"a Grid in {len(self.lower)}D cannot have values of shape {self.values.shape}"
            )

    def domain(
        self, *, keep: str | Sequence[str] | None = None, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> Domain:
        """Make the simplices that follow the raster's lines, without its masked or NaN cells.

        The parts are those of `rectangle` or `box` that the cells reach, and "masked" for the
        facets towards cells without a value. The values of rank 0 are used.

        Args:
            keep: Which pieces to keep, where cells without a value cut the raster apart: "all",
                or those that reach any of some sides. By default, the largest and those that join
                two opposite sides are kept, with a warning if there are others.
            comm: The ranks to divide the mesh among.
        """
        ends = zip(self.lower, self.upper, counts(self), strict=True)
        lines = [np.linspace(low, high, count + 1) for low, high, count in ends]
        return bricks.from_flags(comm, lines, ~no_data(self), keep)

    def __repr__(self) -> str:
        size = " x ".join(map(str, counts(self)))
        return f"<Grid of {size} cells from {describe(self.lower)} to {describe(self.upper)}>"


def counts(grid: Grid) -> tuple[int, ...]:
    """Return the number of cells along each axis."""
    return grid.values.shape[: len(grid.lower)]


def no_data(grid: Grid) -> NDArray[np.bool_]:
    """Flag the cells that have no value."""
    return np.isnan(grid.values).reshape(*counts(grid), -1).any(axis=-1)


def position(grid: Grid, points: NDArray) -> NDArray[np.float64]:
    """Express points, along the last axis, in units of raster cells from the lower corner."""
    return (points - grid.lower) / (grid.upper - grid.lower) * counts(grid)


def cells_under(grid: Grid, name: str, points: NDArray) -> NDArray[np.intp]:
    """Find the raster cells under some points, one a row, or refuse if there are none."""
    if points.shape[1] != len(grid.lower):
        raise InputError(f"{name} is a {len(grid.lower)}D Grid on a {points.shape[1]}D domain")
    outside = ((points < grid.lower) | (points >= grid.upper)).any(axis=1)
    if outside.any():
        raise InputError(f"the Grid of {name} does not reach {describe(points[outside][0])}")
    return np.minimum(position(grid, points).astype(int), np.subtract(counts(grid), 1))


def centres(grid: Grid, cells: NDArray) -> NDArray[np.float64]:
    """Return the centres of some raster cells, one a row."""
    return grid.lower + (cells + 0.5) / counts(grid) * (grid.upper - grid.lower)


def nearest_with_data(grid: Grid, cells: NDArray) -> NDArray[np.intp]:
    """Replace each of some raster cells by the nearest one that touches it and has a value."""
    steps = np.array(list(product((-1, 0, 1), repeat=len(grid.lower))))
    lengths = np.linalg.norm(steps * (grid.upper - grid.lower) / counts(grid), axis=1)
    around = cells[:, None] + steps[np.argsort(lengths, stable=True)]
    around = around.clip(0, np.subtract(counts(grid), 1))
    return around[np.arange(len(cells)), no_data(grid)[*np.moveaxis(around, -1, 0)].argmin(axis=1)]


def overlaps(grid: Grid, simplices: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Pair the simplices that a raster's lines cut with the raster cells that they meet.

    A cell without a value counts only for a simplex that holds its centre, which is how GIS cuts
    a raster to an outline.

    Yields:
        In batches: the number of the simplex, the value of the raster cell, and the volume that
        this shares with the simplex's bounding box.
    """
    x = position(grid, simplices)
    x = np.where(np.abs(x - x.round()) < SNAP, x.round(), x)
    low, high = np.maximum(x.min(axis=1), 0), np.minimum(x.max(axis=1), counts(grid))
    first = np.floor(low).astype(int)
    widths = np.maximum(np.ceil(high).astype(int) - first, 0)
    cut = np.flatnonzero(widths.prod(axis=1) > 1)
    x = position(grid, simplices[cut])  # Snapping could flatten a sliver.
    low, high, first, widths = low[cut], high[cut], first[cut], widths[cut]
    slopes = np.linalg.inv(x[:, 1:] - x[:, :1])
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    rise = (0.5 - 2 * SNAP) * np.abs(slopes).sum(axis=1)
    for i, number in batches(widths.prod(axis=1)):
        cells = first[i]
        for axis in range(cells.shape[1]):
            number, step = np.divmod(number, widths[i, axis])
            cells[:, axis] += step
        values = grid.values[*cells.T]
        known = ~np.isnan(values).reshape(len(i), -1).any(axis=1)
        # The highest value of each barycentric coordinate in the raster cell.
        highest = (
            np.einsum("pa,pab->pb", cells + 0.5 - x[i, 0], slopes[i]) + known[:, None] * rise[i]
        )
        highest[:, 0] += 1
        meets = (highest > -1e-12).all(axis=1)
        shared = np.minimum(high[i], cells + 1) - np.maximum(low[i], cells)
        yield cut[i[meets]], values[meets], shared[meets].prod(axis=1)
