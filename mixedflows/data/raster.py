"""A `Grid` as a mesh has taken it, with one value for each cell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.data.grid import Grid, overlaps
from mixedflows.data.roughness import Batch
from mixedflows.data.values import Range, Role
from mixedflows.domain import geometry

BARRIER = 1e-6
"""The factor by which a raster cell without a value is taken to differ from the sampled one."""


@dataclass(frozen=True, eq=False)
class Raster:
    """A `Grid` that a sampler has read.

    Attributes:
        name: What messages call the datum.
        grid: The raster.
        allowed: The values that the datum may take.
        cells: The owned cells in which it is needed.
        values: What each of them took.
        role: What the datum is in the equations.
        mesh: The mesh.
    """

    name: str
    grid: Grid
    allowed: Range
    cells: NDArray
    values: NDArray
    role: Role
    mesh: Mesh

    @property
    def is_positive(self) -> bool:
        """Whether no value is zero or less, as for a coefficient."""
        return not (self.grid.values <= 0).any()

    def corners(self) -> NDArray[np.float64]:
        """Return the vertices of the cells."""
        return geometry.corners(self.mesh, self.mesh.topology.dim, self.cells)

    def samples(self) -> Iterator[Batch]:
        """Sample the cells that the raster's lines cut, once for each raster cell in them."""
        for cells, values, common in overlaps(self.grid, self.corners()):
            taken = self.values[cells]
            # Where there is no value, a coefficient may be a barrier's, and a load may be zero.
            lacking = np.isnan(values).any(axis=tuple(range(1, values.ndim)), keepdims=True)
            worst = BARRIER * np.nan_to_num(taken, posinf=BARRIER**4)
            yield cells, np.where(lacking, worst, values), taken, common
