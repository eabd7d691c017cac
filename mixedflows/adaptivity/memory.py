"""A forecast of the memory that the next step of an adaptive run would take."""

import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from mixedflows import limits

GROWTH = 1.4
"""Memory is taken to grow like the unknowns to this power. A factorisation in 3D has 4 / 3."""

USABLE = 0.85
"""The share of the memory that a step is allowed."""

MOST_BYTES_A_DOF = 20_000
"""More than a step takes, with the solves of a goal. It caps a peak from before the run."""


class MemoryWatch:
    """Compares the process's peak with what it held when the run began.

    Each array holds the resident memory, which the machine limits, and the address space, which
    `ulimit -v` does.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._base = comm, _status("VmRSS", "VmSize")

    def fits(self, dofs: int, next_dofs: int) -> bool:
        """Tell whether a step with more unknowns would fit on all ranks. Collective."""
        used = np.minimum(_status("VmHWM", "VmPeak") - self._base, MOST_BYTES_A_DOF * dofs)
        needed = self._base + used * (next_dofs / dofs) ** GROWTH
        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        room = (
            limits.memory_of(self._comm) / self._comm.size,
            np.inf if cap == resource.RLIM_INFINITY else cap,
        )
        return not self._comm.allreduce(bool((needed > USABLE * np.array(room)).any()))


def _status(*names: str) -> NDArray[np.float64]:
    """Read sizes of this process, in bytes. They are zero where the system does not tell."""
    lines: list[str] = []
    with suppress(OSError):
        lines = Path("/proc/self/status").read_text().splitlines()
    sizes = {line.split(":")[0]: line.split()[1] for line in lines if line.startswith("Vm")}
    return 1024 * np.array([float(sizes.get(name, 0)) for name in names])
