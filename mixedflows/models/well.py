"""A well, as a datum of its own: no sampling of a source would find so small a thing."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from mixedflows.data.arrays import unmasked
from mixedflows.exceptions import InputError


@dataclass(frozen=True)
class Well:
    """A well with a given rate, which the mesh need not follow.

    The fluid enters through the screen: a circle in 2D, and a tube in 3D. So the pressure at the
    centre is that in the bore, and at the radius. The rate is divided along the screen in
    proportion to the permeability across the axis. Where part of the screen is outside the domain,
    the rest takes the whole rate: a well at the corner of a square pattern is given a quarter.

    Attributes:
        position: The centre in 2D. In 3D, the two ends of the screen's axis.
        rate: The volume injected in unit time, and in 2D unit thickness. Pumping is negative.
        radius: The radius of the screen.
    """

    position: ArrayLike
    rate: float
    radius: float

    def __post_init__(self) -> None:
        try:
            x = unmasked(self.position)
        except (TypeError, ValueError):
            x = np.empty(0)
        if x.shape not in {(2,), (2, 3)} or not np.isfinite(x).all():
            raise InputError(
                "the position of a Well must be a point (x, y) in 2D, or the two ends "
                f"((x, y, z), (x, y, z)) of its screen in 3D, not {self.position!r}"
            )
        if x.ndim == 2 and (x[0] == x[1]).all():
            raise InputError(f"the two ends of a Well must differ, but are {self.position!r}")
        if not (isinstance(self.rate, Real) and np.isfinite(float(self.rate))):
            raise InputError(f"the rate of a Well must be a finite number, not {self.rate!r}")
        if not (isinstance(self.radius, Real) and 0 < self.radius < np.inf):
            raise InputError(f"the radius of a Well must be a positive number, not {self.radius!r}")
        rows = x.tolist()
        object.__setattr__(self, "position", tuple(rows if x.ndim == 1 else map(tuple, rows)))
