"""What a flat picture shows of a mesh: its triangles in 2D, a slice through it in 3D."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import Domain
from mixedflows.exceptions import InputError
from mixedflows.fem.evaluation import values_in
from mixedflows.runtime.parallel import from_root, total

TILES = 60_000
"""Cells are cut into smaller tiles of one colour each until a picture has about this many."""

SEGMENTS = 8
"""The straight pieces in which the side of a curved cell is drawn."""

_CUT_EDGES = np.array(
    [
        [(0, 1), (0, 2), (0, 3), (0, 3)],
        [(0, 2), (0, 3), (1, 3), (1, 2)],
        [(0, 3), (1, 3), (2, 3), (2, 3)],
    ]
)
"""The edges, in order, that a plane cuts if a tetrahedron's first 1, 2 or 3 vertices are below."""


@dataclass(frozen=True, eq=False)
class Section:
    """This rank's part of a picture: one polygon for each owned cell that is seen.

    Attributes:
        domain: What is shown.
        cells: The cells.
        polygons: Their corners in space, as if the cells were straight: (cells, 3 or 4, 3).
        axes: The two coordinates that are drawn.
        caption: Where the slice lies, or nothing in 2D.
        level: The third coordinate of the slice.
    """

    domain: Domain
    cells: NDArray
    polygons: NDArray
    axes: list[int]
    caption: str
    level: float = 0.0

    @classmethod
    def of(cls, domain: Domain, plane: tuple[str, float] | None) -> Self:
        """Look at a domain; in 3D at a plane, by default the middle of its thinnest direction."""
        mesh = domain.mesh
        cells = np.arange(geometry.owned(mesh, domain.dim), dtype=np.int32)
        vertices = mesh.geometry.x[mesh.geometry.dofmaps[0][cells, : domain.dim + 1]]
        if domain.dim == 2:
            return cls(domain, cells, vertices, [0, 1], "")
        lower, upper = domain.bounds
        axis = min((1, 2, 0), key=lambda i: round((upper - lower)[i] / domain.diameter, 6))
        middle = "xyz"[axis], (lower + upper)[axis] / 2
        axis, level = from_root(domain.comm, lambda: _read_plane(plane or middle))
        name = "xyz"[axis]
        # Moving a little towards the middle keeps the plane off the facets that lie in it.
        nudge = np.copysign(1e-7 * (upper - lower)[axis], (lower + upper)[axis] / 2 - level)
        cells, polygons = _slice(vertices, axis, level + nudge)
        if not total(domain.comm, np.array(len(cells))):
            raise InputError(f"the plane {name} = {level:g} misses the domain")
        axes = [i for i in range(3) if i != axis]
        return cls(domain, cells, polygons, axes, f"{name} = {level:g}", level + nudge)

    def gather(self, values: NDArray) -> NDArray:
        """Join the ranks' arrays on rank 0. The others get an empty one."""
        return np.concatenate(self.domain.comm.gather(values) or [values[:0]])

    def outlines(self) -> NDArray:
        """Gather the polygons as they are drawn."""
        mesh = self.domain.mesh
        corners = self.polygons
        if mapping.is_curved(mesh):
            sides = np.roll(corners, -1, axis=1) - corners
            steps = np.arange(SEGMENTS)[:, None] / SEGMENTS
            points = corners[:, :, None] + steps * sides[:, :, None]
            corners = points.reshape(len(corners), SEGMENTS * corners.shape[1], 3)
        return self.gather(mapping.bend(mesh, self.cells, corners)[..., self.axes])

    def tiles(self, function: fem.Function) -> tuple[NDArray, NDArray]:
        """Gather small triangles, and in each a field's value, or its magnitude."""
        fans = np.array([(0, i, i + 1) for i in range(1, self.polygons.shape[1] - 1)])
        triangles = self.polygons[:, fans].reshape(-1, 3, 3)
        cells = np.repeat(self.cells, len(fans))
        triangles, values = sample_tiles(function, cells, triangles)
        return self.gather(triangles[..., self.axes]), self.gather(values)


def sample_tiles(
    function: fem.Function, cells: NDArray, triangles: NDArray
) -> tuple[NDArray, NDArray]:
    """Cut triangles that lie in some cells into tiles, and give each a value. Collective."""
    mesh = function.function_space.mesh
    varies = function.ufl_element().embedded_superdegree > 0 or mapping.is_curved(mesh)
    # Red refinement: the corners and the midpoints of a triangle give four.
    while varies and 0 < 4 * mesh.comm.allreduce(len(cells)) <= TILES:
        nodes = np.hstack([triangles, (triangles + np.roll(triangles, 1, axis=1)) / 2])
        quarters = nodes[:, [(0, 3, 4), (1, 4, 5), (2, 5, 3), (3, 4, 5)]]
        triangles = quarters.reshape(-1, 3, 3)
        cells = np.repeat(cells, 4)
    size = function.function_space.value_size
    centres = mapping.bend(mesh, cells, triangles.mean(axis=1))
    triangles = mapping.bend(mesh, cells, triangles)
    values = values_in(function, cells, centres)
    return triangles, values[:, 0] if size == 1 else np.linalg.norm(values, axis=1)


def _read_plane(plane: tuple[str, float]) -> tuple[int, float]:
    try:
        name, level = plane
        return ("x", "y", "z").index(name), float(level)
    except (TypeError, ValueError):
        raise InputError(f"plane must be like ('z', 0.5), not {plane!r}") from None


def _slice(vertices: NDArray, axis: int, level: float) -> tuple[NDArray, NDArray]:
    """Intersect tetrahedra with a plane, as in marching tetrahedra: return cells and polygons."""
    below = (vertices[..., axis] < level).sum(axis=1)
    cells = np.flatnonzero((below > 0) & (below < 4)).astype(np.int32)
    order = np.argsort(vertices[cells, :, axis], axis=1)
    ascending = np.take_along_axis(vertices[cells], order[..., None], axis=1)
    # The two ends of each edge that is cut, shaped (cells, 4, 2, 3).
    ends = ascending[np.arange(len(cells))[:, None, None], _CUT_EDGES[below[cells] - 1]]
    start = ends[:, :, 0]
    stop = ends[:, :, 1]
    fraction = (level - start[..., axis]) / (stop - start)[..., axis]
    return cells, start + fraction[..., None] * (stop - start)
