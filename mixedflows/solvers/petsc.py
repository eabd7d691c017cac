"""PETSc's objects and options database, from NumPy and SciPy."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.exceptions import InputError, listing
from mixedflows.runtime.parallel import warn

PREFIX = "mixedflows_"

MUMPS_OUT_OF_WORKSPACE = frozenset({-8, -9, -11, -12, -14, -15, -17, -20})
MUMPS_OUT_OF_MEMORY = frozenset({-5, -7, -13, -19})
MUMPS_SINGULAR = frozenset({-6, -10})


@contextmanager
def options(values: Mapping[str, object], read: set[str] | None = None) -> Iterator[None]:
    """Hold options in PETSc's database while the block runs, and then restore it.

    They must outlast the set-up, because nested solvers read theirs when they are first used.

    Args:
        values: The options, without `PREFIX`.
        read: Gains the names of those that PETSc has read, for `warn_of_unused`.
    """
    database = PETSc.Options(PREFIX)
    before = database.getAll()
    try:
        for name, value in values.items():
            database[name] = value
        yield
    finally:
        if read is not None:
            used = PETSc.Options().used  # It ignores the prefix of a database.
            read.update(name for name in values if used(PREFIX + name))
        for name in database.getAll():  # PETSc adds some of its own.
            del database[name]
        for name, value in before.items():
            database[name] = value


def warn_of_unused(comm: MPI.Comm, given: Iterable[str], read: set[str]) -> None:
    """Warn of a user's options that PETSc has read on no rank. Call it after a solve."""
    if not (names := list(given)):
        return
    read = set().union(*comm.allgather(read))
    if unused := [name for name in names if name not in read]:
        guesses = [g for name in unused for g in get_close_matches(name, read, n=1, cutoff=0.85)]
        hint = f" Did you mean {listing(guesses)}?" if guesses else ""
        warn(
            comm,
            f"PETSc did not use the petsc_options {listing(unused)}: they are misspelt, or belong "
            f"to another solver than the one that ran.{hint}",
        )


@contextmanager
def vector(comm: MPI.Comm, array: NDArray) -> Iterator[PETSc.Vec]:
    """Lend an array to PETSc, without copying it."""
    wrapper = PETSc.Vec().createWithArray(array, size=(len(array), None), comm=comm)
    try:
        yield wrapper
    finally:
        wrapper.destroy()


def matrix(comm: MPI.Intracomm, rows: sparse.csr_array, columns: int | None = None) -> PETSc.Mat:
    """Make a matrix of this rank's rows, with global column numbers. It takes over their arrays.

    Args:
        comm: The ranks that hold rows.
        rows: This rank's rows.
        columns: How many of the columns this rank owns. Default: as many as it has rows.
    """
    rows.sort_indices()
    width = rows.shape[0] if columns is None else columns
    size = (rows.shape[0], None), (width, None)
    if comm.size == 1:
        arrays = _arrays(rows.indptr, rows.indices, rows.data)
    else:  # PETSc keeps the other ranks' columns apart, and is slow to sort them out itself.
        first = comm.exscan(width) or 0
        # Searching the sorted positions of those entries for the rows' starts gives their indptr.
        remote = np.flatnonzero((rows.indices < first) | (rows.indices >= first + width))
        outer = _arrays(
            np.searchsorted(remote, rows.indptr), rows.indices[remote], rows.data[remote]
        )
        rows.data[remote] = 0
        rows.eliminate_zeros()
        rows.indices -= first
        arrays = _arrays(rows.indptr, rows.indices, rows.data), outer
    result = PETSc.Mat().createAIJWithArrays(size, arrays, comm=comm)
    result.assemble()
    return result


def block_matrix(comm: MPI.Intracomm, rows: sparse.csr_array, block: int) -> PETSc.Mat:
    """Make a square matrix of blocks from this rank's rows. Empty rows get a unit diagonal."""
    empty = np.flatnonzero(np.diff(rows.indptr) == 0)
    first = comm.exscan(rows.shape[0]) or 0
    if len(empty):
        # Insert one entry at the start of each empty row, and count it in the rows' starts.
        places = rows.indptr[empty]
        starts = np.append(0, np.cumsum(np.maximum(np.diff(rows.indptr), 1))).astype(PETSc.IntType)
        entries = np.insert(rows.data, places, 1), np.insert(rows.indices, places, first + empty)
        rows = sparse.csr_array((*entries, starts), shape=rows.shape)
    blocks = rows.tobsr((block, block))
    size = (rows.shape[0], None)
    blocks.sort_indices()
    result = PETSc.Mat().createBAIJ(
        (size, size), block, nnz=_preallocation(blocks, first // block), comm=comm
    )
    result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    numbers = first // block + np.repeat(np.arange(len(blocks.indptr) - 1), np.diff(blocks.indptr))
    if len(numbers):
        indices = (np.asarray(x, PETSc.IntType)[:, None] for x in (numbers, blocks.indices))
        result.setValuesBlockedRCV(*indices, blocks.data.reshape(len(numbers), -1))
    result.assemble()
    return result


def _preallocation(blocks: sparse.bsr_array, first: int) -> tuple[NDArray, NDArray]:
    """Count each row's blocks in this rank's columns, and in the others'."""
    own = (blocks.indices >= first) & (blocks.indices < first + len(blocks.indptr) - 1)
    # The differences of a running count, at the rows' starts, are the counts by row.
    here = np.diff(np.append(0, own.cumsum())[blocks.indptr])
    return here.astype(PETSc.IntType), (np.diff(blocks.indptr) - here).astype(PETSc.IntType)


def _arrays(starts: NDArray, columns: NDArray, values: NDArray) -> tuple:
    if len(values) > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"{len(values):,} entries of a matrix on one rank are more than this PETSc can index; "
            "use more ranks, or a PETSc with 64-bit indices"
        )
    return np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType), values


def local_rows(source: PETSc.Mat) -> sparse.csr_array:
    """Copy this rank's rows of a matrix, with global column numbers."""
    shape = source.getLocalSize()[0], source.getSize()[1]
    return sparse.csr_array(source.getValuesCSR()[::-1], shape=shape)


def apply(operator: PETSc.Mat, array: NDArray, *, transpose: bool = False) -> NDArray[np.float64]:
    """Multiply a vector by a matrix, or by its transpose."""
    result = np.empty(operator.getLocalSize()[transpose])
    with vector(operator.comm, array) as x, vector(operator.comm, result) as y:
        (operator.multTranspose if transpose else operator.mult)(x, y)
    return result


@contextmanager
def temporary[T: PETSc.Object](item: T) -> Iterator[T]:
    """Free a PETSc object after the block."""
    try:
        yield item
    finally:
        item.destroy()


def preconditioner(operator: PETSc.Mat, prefix: str) -> PETSc.PC:
    """Make a preconditioner as the options with some prefix say."""
    pc = PETSc.PC().create(operator.comm)
    pc.setOptionsPrefix(PREFIX + prefix)
    pc.setOperators(operator)
    pc.setFromOptions()
    return pc


def precondition(pc: PETSc.PC, array: NDArray) -> NDArray[np.float64]:
    """Apply a preconditioner to a vector."""
    result = np.zeros_like(array)
    with vector(pc.comm, array) as x, vector(pc.comm, result) as y:
        pc.apply(x, y)
    return result


def normalize(target: PETSc.Mat) -> float:
    """Divide a matrix by its norm, and return that. PETSc judges pivots by their absolute size."""
    size = target.norm(PETSc.NormType.INFINITY) or 1.0
    target.scale(1 / size)
    return size


def regularized(source: PETSc.Mat, shift: float) -> PETSc.Mat:
    """Replace a matrix by one whose diagonal is larger by a fraction, or 1 where it was zero."""
    comm = source.comm.tompi4py()
    rows = local_rows(source)
    first = source.getOwnershipRange()[0]
    source.destroy()
    values = rows.diagonal(first) if rows.shape[0] else np.zeros(0)
    places = np.arange(len(values)), first + np.arange(len(values))
    added = sparse.csr_array((np.where(values == 0, 1, shift * values), places), shape=rows.shape)
    return matrix(comm, rows + added)


def add_diagonal(target: PETSc.Mat, values: NDArray, *, allocated: bool) -> None:
    """Add to a matrix's diagonal. Allocating new entries voids a symbolic factorisation."""
    comm = target.comm.tompi4py()
    rows = np.flatnonzero(values)
    if not comm.allreduce(len(rows)):
        return
    if not allocated:
        target.axpy(1.0, diagonal(comm, values), PETSc.Mat.Structure.DIFFERENT)
        return
    if len(rows):
        numbers = (target.getOwnershipRange()[0] + rows[:, None]).astype(PETSc.IntType)
        target.setValuesRCV(numbers, numbers, values[rows, None].astype(float), addv=True)
    target.assemble()


def reason_name(kind: type, reason: int) -> str:
    """Name one of PETSc's reasons for stopping."""
    return next((k for k, v in vars(kind).items() if v == reason and k.isupper()), str(reason))


class Action:
    """A function of NumPy arrays, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[NDArray], NDArray]) -> None:
        self.function = function

    def apply(self, owner: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the function of x."""
        y.array_w[:] = self.function(x.array_r.copy())

    mult = apply


def shell(comm: MPI.Comm, size: int, function: Callable[[NDArray], NDArray]) -> PETSc.Mat:
    """Make a square matrix, with `size` rows on this rank, that is known by its action alone."""
    result = PETSc.Mat().createPython(((size, None), (size, None)), Action(function), comm=comm)
    result.setUp()
    return result


def diagonal(comm: MPI.Intracomm, values: NDArray) -> PETSc.Mat:
    """Make a diagonal matrix, with no entry where a value is zero."""
    rows = np.flatnonzero(values)
    first = comm.exscan(len(values)) or 0
    entries = (values[rows].astype(float), (rows, first + rows))
    shape = comm.allreduce(len(values))
    return matrix(comm, sparse.csr_array(entries, shape=(len(values), shape)))


def index_set(comm: MPI.Intracomm, flags: NDArray[np.bool_]) -> PETSc.IS:
    """Make the set of the flagged entries of a vector that is divided among the ranks in order."""
    numbers = (comm.exscan(len(flags)) or 0) + np.flatnonzero(flags)
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm)


def nest(blocks: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
    """Join matrices into one that acts on ordinary vectors."""
    assert blocks[0][0] is not None
    return PETSc.Mat().createNest(blocks, comm=blocks[0][0].comm)


def span(comm: MPI.Comm, values: NDArray) -> PETSc.NullSpace:
    """Make the (near) nullspace that one vector spans."""
    with vector(comm, values) as wrapped:
        basis = wrapped.copy()
    basis.normalize()
    return PETSc.NullSpace().create(vectors=[basis], comm=comm)


def orthogonalize(comm: MPI.Comm, values: NDArray, against: NDArray) -> NDArray[np.float64]:
    """Take from a vector its part along another, which may be zero."""
    along, square = comm.allreduce(np.array([against @ values, against @ against]))
    return values - along / square * against if square else values


def prefixed(prefix: str, values: Mapping[str, object]) -> dict[str, object]:
    """Put a prefix before the names of some options."""
    return {prefix + name: value for name, value in values.items()}


def mumps_error(ksp: PETSc.KSP) -> int:
    """Return MUMPS's error code if a solver has failed in MUMPS, and otherwise zero."""
    pc = ksp.getPC()
    if pc.getType() not in {"lu", "cholesky"} or pc.getFactorSolverType() != "mumps":
        return 0
    return min(pc.getFactorMatrix().getMumpsInfog(1), 0) if pc.getFailedReason() else 0


def why_stopped(ksp: PETSc.KSP) -> str:
    """Say why a linear solver has failed."""
    if code := mumps_error(ksp):
        cause = "ran out of workspace" if code in MUMPS_OUT_OF_WORKSPACE else "failed"
        cause = "found the matrix singular" if code in MUMPS_SINGULAR else cause
        return f"MUMPS {cause} (error {code})"
    reason = ksp.getConvergedReason()
    iterations = ksp.getIterationNumber()
    name = reason_name(PETSc.KSP.ConvergedReason, reason)
    if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
        return f"it reached its limit of {iterations} iterations ({name})"
    if ksp.getPC().getFailedReason() > 0:
        name = reason_name(PETSc.PC.FailedReason, ksp.getPC().getFailedReason())
        return f"its preconditioner failed ({name})"
    cause = "met numbers that are not finite" if "NAN" in name else "broke down"
    return f"it {cause} after {iterations} iterations ({name})"
