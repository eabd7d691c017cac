"""Shapes for `Domain.with_shape`: ready-made ones, and how far a mesh lies from one."""

from dataclasses import dataclass
from itertools import product
from numbers import Real

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain import geometry, refinement
from mixedflows.domain.refinement import Projection
from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import total, warn

MISFIT = 0.01
"""A vertex is off its shape if it misses it by this fraction of the size of the part's facets."""


def sphere(centre: ArrayLike, radius: float) -> Projection:
    """Return the shape of a sphere, or in 2D of a circle."""
    point = _vector("centre", centre, (2, 3))
    return _Round(point, np.zeros_like(point), radius)


def cylinder(point: ArrayLike, axis: ArrayLike, radius: float) -> Projection:
    """Return the shape of a circular cylinder in 3D.

    Args:
        point: Any point on its axis.
        axis: The direction of its axis.
        radius: Its radius.
    """
    direction = _vector("axis", axis, (3,))
    if not direction.any():
        raise InputError("the axis of a cylinder must not be zero")
    return _Round(_vector("point", point, (3,)), direction / np.linalg.norm(direction), radius)


@dataclass(frozen=True, eq=False)
class _Round:
    """The points at one distance from a line, or from a point if the axis is zero."""

    point: NDArray[np.float64]
    axis: NDArray[np.float64]
    radius: float

    def __post_init__(self) -> None:
        if not (isinstance(self.radius, Real) and 0 < self.radius < np.inf):
            raise InputError(f"radius must be a positive number, not {self.radius!r}")

    def __call__(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        if len(x) != len(self.point):
            raise InputError(
                f"a shape in {len(self.point)}D does not fit a domain in {len(x)}D; "
                "a circle is sphere((x, y), radius)"
            )
        offset = x.T - self.point
        radial = offset - (offset @ self.axis)[..., None] * self.axis
        with np.errstate(divide="ignore", invalid="ignore"):  # The caller refuses the centre.
            stretch = self.radius / np.linalg.norm(radial, axis=-1, keepdims=True) - 1
            return x + (stretch * radial).T


@dataclass(frozen=True, eq=False)
class Scaled:
    """A shape with all its coordinates multiplied by a factor."""

    shape: Projection
    factor: float

    def __call__(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        """Project points onto it."""
        return self.factor * np.ma.asarray(self.shape(x / self.factor), dtype=float)


def check_shape(mesh: Mesh, facets: NDArray, shape: Projection, part: object) -> None:
    """Refuse what is no projection, and warn of a shape that was not meshed. Collective.

    Only the part's outermost vertices count. Others may lie on its chords, after a refinement.
    """
    d = mesh.topology.dim
    comm = mesh.comm
    x = mesh.geometry.x[refinement.nodes_of(mesh, facets), :d]
    gaps = np.linalg.norm(refinement.project(comm, x, shape) - x, axis=1)
    facets = facets[facets < geometry.owned(mesh, d - 1)]
    if not (count := comm.allreduce(len(facets))):
        return
    size = total(comm, geometry.diameters(geometry.corners(mesh, d - 1, facets))) / count
    # Skew directions, so that no straight stretch of the part is outermost as a whole.
    skew = np.eye(d) + np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])[:d, :d] / 100
    directions = np.array([v for v in product((-1, 0, 1), repeat=d) if any(v)]) @ skew
    mine = (x @ directions.T).argmax(axis=0) if len(x) else []
    x = np.concatenate(comm.allgather(x[mine]))
    gaps = np.concatenate(comm.allgather(gaps[mine]))
    outermost = (x @ directions.T).argmax(axis=0)
    worst = outermost[gaps[outermost].argmax()]
    if gaps[worst] > MISFIT * size:
        warn(
            comm,
            f"the shape of {part!r} lies {gaps[worst]:.3g} from the part's vertex at "
            f"{geometry.describe(x[worst])}, where its facets are about {size:.3g} long. The part "
            "is moved onto the shape, so another body is solved than was meshed. Check the shape's "
            "position, size and units; domain.scaled converts a mesh to other units",
        )


def _vector(name: str, value: ArrayLike, sizes: tuple[int, ...]) -> NDArray[np.float64]:
    try:
        vector = np.array(value, dtype=float)
    except (TypeError, ValueError):
        vector = np.array(np.nan)
    if vector.ndim != 1 or len(vector) not in sizes or not np.isfinite(vector).all():
        raise InputError(f"{name} must be {' or '.join(map(str, sizes))} numbers, not {value!r}")
    return vector
