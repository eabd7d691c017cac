"""What is refused beforehand, because it would end in hours of compiling, a kill or an abort."""

import gc
import math
import os
import resource
from collections import Counter
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from mixedflows.exceptions import InputError

MAX_DEGREE = {2: 15, 3: 8}
"""By dimension. The size of a form's code grows like the degree to the power 2 d or more."""

BYTES_A_DOF, BYTES_AN_ENTRY = 500, 8
"""Less than any solver takes for an unknown, and for an entry of a cell's matrix."""

WORKING_COMMUNICATORS = 64
"""More than one call needs at its peak. Each mesh, space and function duplicates some."""

KEPT_COMMUNICATORS = 16
"""More than a domain, a field or an estimate holds."""

COMMUNICATORS_COUNTED = 512
"""A count of the free communicators stops here, which keeps it quick."""

_free_communicators = COMMUNICATORS_COUNTED
"""How many are surely left, if each call since the last count has kept all that it could."""


def check_degree(degree: int, dim: int) -> None:
    """Refuse a degree above the limit."""
    if degree > MAX_DEGREE[dim]:
        raise InputError(f"degree must be at most {MAX_DEGREE[dim]} in {dim}D, not {degree}")


def fewest_dofs(cells: int, degree: int, dim: int) -> int:
    """Bound from below the unknowns of any scheme, by those of a discontinuous velocity."""
    return cells * dim * math.comb(degree + dim, dim)


def check_size(comm: MPI.Comm, cells: int, dofs: int) -> None:
    """Refuse a problem of at least so many unknowns, if it cannot be held. Collective."""
    if dofs > (limit := np.iinfo(PETSc.IntType).max):
        raise InputError(
            f"{dofs:,} unknowns are more than this PETSc can index ({limit:,}); "
            "use one built with 64-bit indices"
        )
    needed, available = dofs * (BYTES_A_DOF + BYTES_AN_ENTRY * dofs / cells), memory_of(comm)
    if needed > available:
        raise InputError(
            f"the problem is too large: {cells:,} cells with at least {dofs:,} unknowns need more "
            f"than {needed / 1e9:,.1f} GB of memory, and this run has {available / 1e9:,.1f} GB. "
            "Use a coarser mesh, a lower degree or more machines"
        )


def memory_of(comm: MPI.Comm) -> float:
    """Add up the bytes that the machines, their containers and `ulimit -v` allow the ranks."""
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        machine = min(machine, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    cap = machine if cap == resource.RLIM_INFINITY else cap
    ranks = comm.allgather((MPI.Get_processor_name(), machine, cap))
    sharing = Counter(host for host, _, _ in ranks)
    return sum(min(memory / sharing[host], own) for host, memory, own in ranks)


def require_communicators(comm: MPI.Comm, kept: int = KEPT_COMMUNICATORS) -> None:
    """Raise while that is still possible: DOLFINx aborts when MPI has no communicator left.

    Collective.

    Args:
        comm: The ranks that are about to make meshes, spaces or functions.
        kept: The most that they may keep.
    """
    global _free_communicators
    free = comm.allreduce(_free_communicators, op=MPI.MIN)
    if free < WORKING_COMMUNICATORS + kept:
        free = _count_communicators(comm)
    if free < WORKING_COMMUNICATORS:
        gc.collect()  # UFL's reference cycles keep meshes alive.
        free = _count_communicators(comm)
    _free_communicators = free - kept
    if free < WORKING_COMMUNICATORS:
        raise RuntimeError(
            "MPI is running out of communicators, of which each domain, solution and field that "
            "is kept holds some. In a sweep, keep the numbers and not the solutions, and make the "
            "domain only once"
        )


def _count_communicators(comm: MPI.Comm) -> int:
    copies = [comm.Dup()]
    copies[0].Set_errhandler(MPI.ERRORS_RETURN)
    with suppress(MPI.Exception):
        while len(copies) < COMMUNICATORS_COUNTED:
            copies.append(copies[0].Dup())
    for copy in copies:
        copy.Free()
    return len(copies)
