"""A word on the terminal when something takes long."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Timer

from mpi4py import MPI


@contextmanager
def announced(comm: MPI.Comm, what: str, after: float) -> Iterator[None]:
    """Say from rank 0 what a block is doing, once it has taken some seconds. Logs get nothing."""
    if not _is_watched(comm):
        yield
        return
    timer = Timer(after, lambda: print(f"mixedflows is {what} ...", file=sys.stderr, flush=True))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


class Progress:
    """Reports the steps of a task from rank 0: to the log, and to a terminal once it takes long."""

    def __init__(self, comm: MPI.Comm, after: float = 5) -> None:
        self._comm = comm
        self._started = time.monotonic()
        self._after = after

    def say(self, message: str) -> None:
        """Report a step."""
        seconds = time.monotonic() - self._started
        if self._comm.rank == 0:
            logging.getLogger("mixedflows").info(message)
        if seconds > self._after and _is_watched(self._comm):
            print(f"  {message} ({seconds:.0f} s)", file=sys.stderr, flush=True)


def _is_watched(comm: MPI.Comm) -> bool:
    return comm.rank == 0 and bool(sys.stderr) and sys.stderr.isatty()
