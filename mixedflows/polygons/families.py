"""Families of polygon meshes of the unit square, and the L-shape that three of those make."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import Voronoi

from mixedflows.domain import limits
from mixedflows.domain.points import representatives
from mixedflows.domain.raw import distinct
from mixedflows.exceptions import InputError, listing
from mixedflows.polygons.half_edges import Polygons

SAME_POINT = 1e-10
"""Points that are closer than this are one."""


def unit_square(family: str, nx: int, ny: int) -> Polygons:
    """Mesh the unit square with nx by ny cells of a family, or twice as many triangles."""
    if family not in _FAMILIES:
        raise InputError(f"unknown family {family!r}; choose from {listing(_FAMILIES)}")
    limits.check_polygons(_count(family, nx, ny))
    return _FAMILIES[family](nx, ny)


def l_shape(family: str, n: int) -> Polygons:
    """Mirror a mesh of the unit square into the three quadrants other than the first."""
    limits.check_polygons(3 * _count(family, n, n))
    square = unit_square(family, n, n)
    points = np.concatenate([square.points * signs for signs in [(-1, 1), (-1, -1), (1, -1)]])
    vertices = np.concatenate([square.vertices + i * len(square.points) for i in range(3)])
    points, vertices = _merged(points, vertices)
    return Polygons.from_sizes(points, vertices, np.tile(square.sizes, 3))


def _count(family: str, nx: int, ny: int) -> int:
    return int(nx) * int(ny) * (2 if family == "triangles" else 1)


def _squares(nx: int, ny: int) -> Polygons:
    lower_left = np.arange((nx + 1) * ny).reshape(ny, -1)[:, :-1].reshape(-1, 1)
    rows = lower_left + np.array([0, 1, nx + 2, nx + 1])
    return Polygons.from_rows(_lattice(nx + 1, ny + 1) / (nx, ny), rows)


def _triangles(nx: int, ny: int) -> Polygons:
    """Cut squares from the top left to the bottom right."""
    squares = _squares(nx, ny)
    halves = squares.vertices.reshape(-1, 4)[:, [0, 1, 3, 1, 2, 3]]
    return Polygons.from_rows(squares.points, halves.reshape(-1, 3))


def _distorted(nx: int, ny: int) -> Polygons:
    """Move the vertices of squares along the diagonal, by sin(2 pi x) sin(2 pi y) / 10."""
    squares = _squares(nx, ny)
    shift = np.sin(2 * np.pi * squares.points).prod(axis=1, keepdims=True).round(14) / 10
    return replace(squares, points=squares.points + shift)


def _hexagons(nx: int, ny: int) -> Polygons:
    """Stagger the rows of seeds."""
    seeds = _lattice(nx, ny) + np.array([0.25, 0.5])
    seeds[:, 0] += seeds[:, 1].astype(int) % 2 / 2
    return _voronoi_cells(seeds, nx, ny)


def _voronoi(nx: int, ny: int) -> Polygons:
    """Put one seed at random in each square; the same ones on every call."""
    jitter = np.random.default_rng(0).uniform(0.1, 0.9, (nx * ny, 2))
    return _voronoi_cells(_lattice(nx, ny) + jitter, nx, ny)


_FAMILIES: dict[str, Callable[[int, int], Polygons]] = {
    "triangles": _triangles,
    "squares": _squares,
    "distorted": _distorted,
    "hexagons": _hexagons,
    "voronoi": _voronoi,
}


def _lattice(nx: int, ny: int) -> NDArray[np.float64]:
    return np.indices((ny, nx), dtype=float)[::-1].reshape(2, -1).T


def _voronoi_cells(seeds: NDArray, nx: int, ny: int) -> Polygons:
    """Find the cells of seeds in (0, nx) x (0, ny), which mirror images of the seeds close off."""
    images = [seeds]
    # Only the seeds within three cells of a wall can have a cell that reaches it.
    for axis, wall in (0, 0), (0, nx), (1, 0), (1, ny):
        images.append(seeds[np.abs(seeds[:, axis] - wall) < 3])
        images[-1][:, axis] = 2 * wall - images[-1][:, axis]
    diagram = Voronoi(np.concatenate(images))
    # Pair both seeds of each ridge with both of its ends, and keep the pairs of true seeds.
    cells = np.repeat(diagram.ridge_points, 2, axis=1).ravel()
    vertices = np.tile(diagram.ridge_vertices, 2).ravel()[cells < len(seeds)]
    points, vertices = _merged(diagram.vertices / (nx, ny), vertices)
    on_wall = np.abs(np.abs(points - 0.5) - 0.5) < SAME_POINT
    points[on_wall] = points[on_wall].round()
    pairs = np.column_stack([cells[cells < len(seeds)], vertices])
    cells, vertices = pairs[distinct(pairs)[0]].T
    x, y = (points[vertices] * (nx, ny) - seeds[cells]).T
    order = np.lexsort((np.arctan2(y, x), cells))  # Counterclockwise about each seed.
    return Polygons.from_sizes(points, vertices[order], np.bincount(cells))


def _merged(points: NDArray, vertices: NDArray) -> tuple[NDArray, NDArray]:
    """Join the points that coincide, and drop those that are no vertex."""
    first, number = distinct(representatives(points, SAME_POINT)[vertices, None])
    return points[vertices[first]], number
