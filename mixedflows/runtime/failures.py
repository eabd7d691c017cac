"""A guard for work that is full of collective calls, and that can fail on one rank alone.

`parallel.together` serves a block with no collective call. In any other, the ranks that go on are
soon waiting for the one that failed, inside MPI, where no exception can reach them.
"""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from mixedflows.exceptions import OutOfMemoryError
from mixedflows.runtime.parallel import first_error

PETSC_OUT_OF_MEMORY = 55
"""PETSc's error code."""

PATIENCE = 5.0
"""The seconds that a rank waits for the others, after an error that often strikes one alone."""

LONG_PATIENCE = 60.0
"""The same after any other error, which all ranks are meant to raise."""


@contextmanager
def guarded(comm: MPI.Intracomm, task: str, advice: str = "") -> Iterator[None]:
    """Raise on every rank the true cause of a failure, or end the job if some rank is stuck.

    Collective. Ctrl-C stays a KeyboardInterrupt, though PETSc wraps what its callbacks raise, and
    lack of memory becomes an OutOfMemoryError. Free PETSc's objects outside the block, since that
    is collective too.

    Args:
        comm: The ranks that run the block.
        task: Who ran out of memory, such as "the solver of 1,000 unknowns".
        advice: What would save memory, apart from a smaller problem or more machines.
    """
    line = comm.Dup() if comm.size > 1 else None  # No call of the block can be pending on it.
    try:
        yield
    except BaseException as caught:
        error = caught
        if interrupt := _interrupt(caught):
            error = interrupt
        elif lacks_memory(caught) and not isinstance(caught, OutOfMemoryError):
            error = OutOfMemoryError(
                f"{task} ran out of memory. Use a coarser mesh, a lower degree or more "
                f"machines{'; ' if advice else ''}{advice}"
            )
        if line is not None:
            _agree(line, error)
        if error is caught:
            raise
        raise error from None
    else:
        if line is not None:
            _agree(line, None)


def lacks_memory(error: BaseException) -> bool:
    """Tell whether an error, or any that caused it, is a failed allocation."""
    return any(
        isinstance(link, MemoryError)
        or (isinstance(link, PETSc.Error) and link.ierr == PETSC_OUT_OF_MEMORY)
        for link in _causes(error)
    )


def is_petscs_own(error: PETSc.Error) -> bool:
    """Tell whether PETSc has refused something, and was not interrupted or short of memory."""
    return not (_interrupt(error) or lacks_memory(error))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _interrupt(error: BaseException) -> BaseException | None:
    """Find the KeyboardInterrupt or SystemExit behind an error."""
    return next((link for link in _causes(error) if not isinstance(link, Exception)), None)


def _agree(line: MPI.Intracomm, error: BaseException | None) -> None:
    """Meet the other ranks and free the communicator. Without an error, raise any of theirs."""
    failed = np.array(error is not None)
    meeting = line.Iallreduce(MPI.IN_PLACE, failed, MPI.LOR)
    if error is None:
        meeting.Wait()
    else:
        alone = isinstance(error, MemoryError | KeyboardInterrupt | PETSc.Error)
        deadline = time.monotonic() + (PATIENCE if alone else LONG_PATIENCE)
        while not meeting.Test():
            if time.monotonic() > deadline:
                _abort(line, error)
            time.sleep(1e-3)
    shared = first_error(line, error) if failed else None
    line.Free()
    if error is None and shared is not None:
        raise shared


def _abort(comm: MPI.Intracomm, error: BaseException) -> None:
    try:
        traceback.print_exception(error)
        print(
            f"mixedflows ends the job: rank {comm.rank} has failed, and the others wait for it",
            file=sys.stderr,
            flush=True,
        )
        time.sleep(0.1)  # The launcher drops what it has not yet passed on.
    finally:
        MPI.COMM_WORLD.Abort(1)
