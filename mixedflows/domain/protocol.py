"""What solving, adapting and drawing ask of a mesh, whether of simplices or of polygons."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain.domain import Domain


@runtime_checkable
class Refinable(Protocol):
    """A `Domain` or a `PolygonMesh`. The functions below reach what users are not to see of it."""

    @property
    def comm(self) -> MPI.Comm:
        """The communicator that the cells are divided over."""

    @property
    def dim(self) -> int:
        """The dimension."""

    @property
    def num_cells(self) -> int:
        """The number of cells on all ranks together."""

    def refine(self, cells: ArrayLike | None = None) -> "Refinable":
        """Return a finer mesh."""

    def _simplices(self) -> Domain: ...

    def _outlines(self) -> list[NDArray[np.float64]] | None: ...

    def _arrays(self) -> dict[str, NDArray]: ...

    def _restored(self, arrays: Mapping[str, NDArray]) -> "Refinable": ...


def simplices(mesh: Refinable) -> Domain:
    """Return the simplices that fields live on."""
    return mesh._simplices()


def outlines(mesh: Refinable) -> list[NDArray[np.float64]] | None:
    """Return the vertices of every cell, or None if the cells are those simplices."""
    return mesh._outlines()


def to_arrays(mesh: Refinable) -> dict[str, NDArray]:
    """Express a mesh in plain arrays, which rank 0 gets. Collective."""
    return mesh._arrays()


def from_arrays(ancestor: Refinable, arrays: Mapping[str, NDArray]) -> Refinable:
    """Rebuild a refinement of a mesh from rank 0's arrays of it. Collective."""
    return ancestor._restored(arrays)
