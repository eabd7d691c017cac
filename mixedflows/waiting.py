"""A word on the terminal when something takes long."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Timer

from mpi4py import MPI


@contextmanager
def announced(comm: MPI.Comm, what: str, after: float) -> Iterator[None]:
    """Say from rank 0 what a block is doing, once it has taken some seconds. Logs get nothing."""
    if comm.rank != 0 or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    timer = Timer(after, lambda: print(f"mixedflows is {what} ...", file=sys.stderr, flush=True))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
