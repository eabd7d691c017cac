"""How large a mesh may be. Larger ones are refused before anything is allocated for them."""

import os
import resource

from mixedflows.exceptions import InputError

MOST_CELLS = 10**8
"""The simplices that one rank may hold. DOLFINx counts their edges and facets in 32 bits."""

MOST_POLYGONS = 10**7
"""The polygons of a mesh, all of which every rank holds."""

BYTES_PER_CELL = 200
"""Making a domain takes more memory than this for each simplex."""

BYTES_PER_POLYGON = 1000
"""Likewise, for each polygon."""


def check_cells(count: int, ranks: int = 1) -> None:
    """Refuse more simplices than some ranks can hold."""
    if count > MOST_CELLS * ranks:
        raise InputError(
            f"a mesh of {count:,} cells is too large: the limit is {MOST_CELLS:,} a rank"
        )
    check_memory(BYTES_PER_CELL * count // ranks, f"a mesh of {count:,} cells")


def check_polygons(count: int) -> None:
    """Refuse more polygons than a rank can hold."""
    if count > MOST_POLYGONS:
        raise InputError(f"a mesh of {count:,} cells is too large: the limit is {MOST_POLYGONS:,}")
    check_memory(BYTES_PER_POLYGON * count, f"a mesh of {count:,} cells")


def check_memory(size: int, what: str) -> None:
    """Refuse what needs more bytes than the machine has, or than this process is allowed."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    allowed, _ = resource.getrlimit(resource.RLIMIT_AS)
    if allowed != resource.RLIM_INFINITY:
        memory = min(memory, allowed)
    if size > memory:
        raise InputError(
            f"{what} is too large: it needs over {size / 1e9:.3g} GB of memory, "
            f"and this process can have {memory / 1e9:.3g} GB"
        )
