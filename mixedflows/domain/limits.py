"""How large a mesh may be. Larger ones are refused before anything is allocated for them."""

from mpi4py import MPI

from mixedflows.exceptions import InputError, TooLargeError
from mixedflows.runtime.limits import free_memory

MOST_CELLS = 10**8
"""The simplices that one rank may hold. DOLFINx counts their edges and facets in 32 bits."""

MOST_POLYGONS = 10**7
"""The polygons of a mesh, all of which every rank holds."""

BYTES_PER_CELL = {2: 250, 3: 380}
"""Making a domain takes more memory than this for each simplex, by dimension."""

BYTES_PER_POLYGON = 1000
"""Likewise, for each polygon."""


def check_cells(count: int, dim: int, comm: MPI.Comm = MPI.COMM_SELF) -> None:
    """Refuse more simplices than some ranks can hold. Collective."""
    if count > MOST_CELLS * comm.size:
        raise TooLargeError(
            f"a mesh of {count:,} cells is too large: the limit is {MOST_CELLS:,} a rank"
        )
    check_memory(BYTES_PER_CELL[dim] * count, f"a mesh of {count:,} cells", comm)


def check_polygons(count: int) -> None:
    """Refuse more polygons than a rank can hold."""
    if count > MOST_POLYGONS:
        raise InputError(f"a mesh of {count:,} cells is too large: the limit is {MOST_POLYGONS:,}")
    check_memory(BYTES_PER_POLYGON * count, f"a mesh of {count:,} cells")


def check_memory(size: int, what: str, comm: MPI.Comm = MPI.COMM_SELF) -> None:
    """Refuse what needs more bytes than some ranks have left. Collective."""
    if size > (memory := free_memory(comm)):
        raise TooLargeError(
            f"{what} is too large: it needs over {size / 1e9:,.1f} GB of memory, "
            f"and this run has {memory / 1e9:,.1f} GB left"
        )
