"""Collective helpers. Every rank of the communicator must call each of them."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from numpy.typing import NDArray


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any, so that none is left waiting.

    The block itself must make no collective call.
    """
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    if (shared := first_error(comm, error)) is not None:
        raise error if error is not None else shared


def first_error(comm: MPI.Comm, error: BaseException | None) -> BaseException | None:
    """Give every rank a copy of the error of the lowest rank that has one."""
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return None
    return comm.bcast(_sendable(error) if comm.rank == first else None, root=first)


def from_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0 alone, and give every rank its result or its exception."""
    with together(comm):
        message = MPI.pickle.dumps(task()) if comm.rank == 0 else None
    return MPI.pickle.loads(comm.bcast(message))


def _sendable(error: BaseException | None) -> BaseException:
    """Copy an exception for the other ranks, as a RuntimeError if its class cannot travel."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def warn(comm: MPI.Comm, message: str) -> None:
    """Warn once, from rank 0, pointing at the user's own line."""
    with together(comm):  # A filter can turn the warning into an error.
        if comm.rank == 0:
            warnings.warn(
                message, stacklevel=2, skip_file_prefixes=(str(Path(__file__).parents[1]),)
            )


def total(comm: MPI.Comm, values: NDArray) -> float:
    """Sum the entries of an array that is divided among the ranks."""
    return comm.allreduce(float(np.sum(values)))


def norm(comm: MPI.Comm, vector: NDArray) -> float:
    """Return the Euclidean norm of a vector that is divided among the ranks."""
    with np.errstate(over="ignore"):
        return comm.allreduce(float(vector @ vector)) ** 0.5


def maximum(comm: MPI.Comm, values: NDArray) -> float:
    """Find the largest entry of an array that is divided among the ranks."""
    return comm.allreduce(float(np.max(values, initial=-np.inf)), op=MPI.MAX)


def first_row(comm: MPI.Comm, rows: NDArray) -> NDArray | None:
    """Return the first row that any rank holds, or None if none holds one."""
    found = np.concatenate(comm.allgather(rows[:1]))
    return found[0] if len(found) else None


def synchronize(index_map: IndexMap, values: NDArray, *, add: bool = False) -> NDArray:
    """Give each ghost entry its owner's value; with `add`, sum the ghosts into the owner first.

    Args:
        index_map: The layout of the entries.
        values: One number for each owned entry, optionally followed by the ghosts'.
        add: Whether ghost entries hold contributions.
    """
    vector = la.vector(index_map)
    vector.array[: len(values)] = values
    if add:
        vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.astype(values.dtype)


def fetch(comm: MPI.Comm, rows: NDArray, wanted: NDArray) -> NDArray:
    """Pick rows, by global number, of an array whose rows are divided among the ranks in order."""
    if comm.size == 1:
        return rows[wanted]
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    owners = np.searchsorted(starts, wanted, side="right") - 1
    order = np.argsort(owners, kind="stable")
    requests = np.split(wanted[order], np.searchsorted(owners[order], np.arange(1, comm.size)))
    replies = comm.alltoall([rows[r - starts[comm.rank]] for r in comm.alltoall(requests)])
    result = np.empty((len(wanted), *rows.shape[1:]), dtype=rows.dtype)
    result[order] = np.concatenate(replies)
    return result
