"""Ready-made shapes for `Domain.with_shape`."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain.refinement import Projection
from mixedflows.exceptions import InputError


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


def _vector(name: str, value: ArrayLike, sizes: tuple[int, ...]) -> NDArray[np.float64]:
    try:
        vector = np.array(value, dtype=float)
    except (TypeError, ValueError):
        vector = np.array(np.nan)
    if vector.ndim != 1 or len(vector) not in sizes or not np.isfinite(vector).all():
        raise InputError(f"{name} must be {' or '.join(map(str, sizes))} numbers, not {value!r}")
    return vector
