"""What is refused beforehand, because it would end in hours of compiling, a kill or an abort."""

import gc
import math
import os
import resource
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from mixedflows.exceptions import InputError, TooLargeError

MAX_DEGREE = {2: 15, 3: 8}
"""By dimension. The size of a form's code grows like the degree to the power 2 d or more."""

BYTES_A_DOF = 500
"""Less than any solver takes for an unknown."""

BYTES_AN_ENTRY = 8
"""What an entry of a cell's matrix takes."""

OWN_GROUPS = Path("/proc/self/cgroup")
"""Lists the control groups of this process."""

GROUPS = Path("/sys/fs/cgroup")
"""Where their hierarchies are mounted."""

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
    """Bound from below the unknowns of any scheme, by those of a continuous velocity."""
    return cells * dim * max(degree**dim, math.factorial(dim)) // math.factorial(dim)


def check_size(comm: MPI.Comm, cells: int, dofs: int, forecast: float | None = None) -> None:
    """Refuse a problem of at least so many unknowns, if it cannot be held. Collective.

    Args:
        comm: The ranks that would hold it.
        cells: The number of cells.
        dofs: The number of unknowns, or a bound from below.
        forecast: The bytes that a solve takes, if its scheme knows them.
    """
    if dofs > (limit := np.iinfo(PETSc.IntType).max):
        raise InputError(
            f"{dofs:,} unknowns are more than this PETSc can index ({limit:,}); "
            "use one built with 64-bit indices"
        )
    needed = forecast or dofs * (BYTES_A_DOF + BYTES_AN_ENTRY * dofs / cells)
    available = available_memory(comm)
    if needed > available:
        raise TooLargeError(
            f"the problem is too large: {cells:,} cells with at least {dofs:,} unknowns need "
            f"{'about' if forecast else 'more than'} {needed / 1e9:,.1f} GB of memory, and this "
            f"run has {available / 1e9:,.1f} GB. Use a coarser mesh, a lower degree or more "
            "machines"
        )


def available_memory(comm: MPI.Comm) -> float:
    """Add up the bytes that the machines, their containers and `ulimit -v` allow the ranks.

    Collective. What the ranks hold already is part of it.
    """
    return comm.allreduce(min(resident_limit(comm), address_limit()))


def free_memory(comm: MPI.Comm) -> float:
    """Return the part of `available_memory` that the ranks do not hold yet. Collective."""
    resident = resident_limit(comm) - process_size("VmRSS")
    return comm.allreduce(min(resident, address_limit() - process_size("VmSize")))


def process_size(name: str) -> float:
    """Read a size of this process in bytes, by Linux's name for it. Elsewhere it is zero."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(f"{name}:"):
                return 1024 * float(line.split()[1])
    return 0


def resident_limit(comm: MPI.Comm) -> float:
    """Return this rank's share of its machine's memory, or of a control group's. Collective."""
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    host = MPI.Get_processor_name()
    pools = {
        (host, name): size for name, size in [("machine", machine), *_control_groups(OWN_GROUPS)]
    }
    sharing = Counter(pool for theirs in comm.allgather(list(pools)) for pool in theirs)
    return min(size / sharing[pool] for pool, size in pools.items())


def address_limit() -> float:
    """Return the bytes of address space that `ulimit -v` allows this process."""
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if cap == resource.RLIM_INFINITY else cap


@cache
def _control_groups(membership: Path) -> list[tuple[str, int]]:
    """List Linux's control groups that limit this process's memory, each with its limit.

    A group's ancestors bind it too: Slurm limits the job, and runs each task two levels below.
    A container may see its own group as the root, whatever path the process is said to have.
    """
    lines: list[str] = []
    with suppress(OSError):
        lines = membership.read_text().splitlines()
    found = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:  # Version 2 has one hierarchy for all.
            root = GROUPS
            name = "memory.max"
        elif "memory" in controllers.split(","):
            root = GROUPS / "memory"
            name = "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in own, *own.parents:
            with suppress(OSError, ValueError):  # A group with no limit says "max".
                found.append((str(root / folder), int((root / folder / name).read_text())))
    return found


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
