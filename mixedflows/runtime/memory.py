"""A forecast of the memory that the next step of an adaptive run would take."""

import math
from typing import Protocol

from mpi4py import MPI

import numpy as np

from mixedflows.runtime import limits

FASTEST_GROWTH = {2: 1.1, 3: 4 / 3}
"""By dimension, the power of the unknowns like which the factors of nested dissection grow."""

SLOWEST_GROWTH = 1.05
"""The same for multigrid, with a margin."""

USABLE = 0.9
"""The fraction of the memory that a step is allowed."""

MOST_BYTES_A_DOF = 20_000
"""More than a step takes, with the solves of a goal. The rest was spent once, as on compiling."""

USUAL_BYTES_A_DOF = 3_000
"""What a step is taken to need if it stayed below an earlier peak, which hides its own."""

STEP_OVER_SOLVE = 1.5
"""The memory of a step over that of its solve, until a step of the same scheme is measured."""

UNTOUCHED = 1.3
"""The address space that a solve reserves, over the memory that it uses."""


class Discretisation(Protocol):
    """What the watch needs of a scheme."""

    @property
    def dim(self) -> int:
        """That of the mesh."""

    @property
    def dofs(self) -> int:
        """The unknowns on all ranks."""

    def _bytes_needed(self) -> float | None:
        """Forecast the peak memory of a solve, over all ranks, if that is known."""


class MemoryWatch:
    """Extrapolates the peak of the resident memory, from what the process held at the start."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._base = limits.process_size("VmRSS")
        self._earlier_peak = limits.process_size("VmHWM")
        self._measured: dict[int, float] = {}  # The bytes of each step, by its unknowns.

    def fits(self, last: Discretisation, following: Discretisation) -> bool:
        """Tell whether another step would fit, once the last is solved and judged. Collective."""
        comm = self._comm
        own = self._bytes_used(last.dofs / comm.size)
        used = comm.allreduce(own)
        if not used:  # It is too little to see, or the system does not tell.
            return True
        more = own * (self._forecast(last, following, used) / used - 1)
        resident = max(limits.process_size("VmRSS"), self._base + own)
        # Libraries and threads reserve much address space, but only once.
        reserved = limits.process_size("VmSize") - limits.process_size("VmRSS")
        capped = reserved + resident + UNTOUCHED * more > USABLE * limits.address_limit()
        room = USABLE * limits.resident_limit(comm) - resident - more
        return comm.allreduce(room) >= 0 and not comm.allreduce(capped, op=MPI.LOR)

    def _bytes_used(self, dofs: float) -> float:
        """Return the part of this rank's peak that the last step's size accounts for."""
        peak = limits.process_size("VmHWM")
        most = MOST_BYTES_A_DOF if peak > self._earlier_peak else USUAL_BYTES_A_DOF
        # Linux updates the peak lazily, so it can read less than an earlier size did.
        return float(np.clip(peak - self._base, 0, most * dofs))

    def _forecast(self, last: Discretisation, following: Discretisation, used: float) -> float:
        """Return the bytes of the following step on all ranks, given those of the last."""
        self._measured[last.dofs] = used
        if needed := following._bytes_needed():
            known = last._bytes_needed() if type(last) is type(following) else None
            return needed * (used / known if known else STEP_OVER_SOLVE)
        power = FASTEST_GROWTH[last.dim]
        if before := max((dofs for dofs in self._measured if dofs < last.dofs), default=0):
            seen = math.log(used / self._measured[before]) / math.log(last.dofs / before)
            power = float(np.clip(seen, SLOWEST_GROWTH, power))
        return used * (following.dofs / last.dofs) ** power
