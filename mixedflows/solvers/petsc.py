"""PETSc's objects and options database, from NumPy and SciPy."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

PREFIX = "mixedflows_"

OUT_OF_MEMORY = 55
"""PETSc's error code."""

MUMPS_OUT_OF_WORKSPACE = frozenset({-8, -9, -14, -15, -17, -20})
MUMPS_OUT_OF_MEMORY = frozenset({-5, -7, -13, -19})
MUMPS_SINGULAR = frozenset({-6, -10})


@contextmanager
def options(values: Mapping[str, object]) -> Iterator[None]:
    """Hold options in PETSc's database while the block runs, and then restore it.

    They must outlast the set-up, because nested solvers read theirs when they are first used.
    """
    database = PETSc.Options(PREFIX)
    before = database.getAll()
    try:
        for name, value in values.items():
            database[name] = value
        yield
    finally:
        for name in database.getAll():  # PETSc adds some of its own.
            del database[name]
        for name, value in before.items():
            database[name] = value


@contextmanager
def vector(comm: MPI.Comm, array: NDArray) -> Iterator[PETSc.Vec]:
    """Lend an array to PETSc, without copying it."""
    wrapper = PETSc.Vec().createWithArray(array, size=(len(array), None), comm=comm)
    try:
        yield wrapper
    finally:
        wrapper.destroy()


def matrix(
    comm: MPI.Intracomm, rows: sparse.csr_array, columns: int | None = None, block: int = 1
) -> PETSc.Mat:
    """Make a matrix of this rank's rows, with global column numbers. It takes over their arrays.

    Args:
        comm: The ranks that hold rows.
        rows: This rank's rows.
        columns: How many of the columns this rank owns. Default: as many as it has rows.
        block: How many unknowns belong together.
    """
    rows.sort_indices()
    width = rows.shape[0] if columns is None else columns
    size = (rows.shape[0], None), (width, None)
    if comm.size == 1:
        arrays = _arrays(rows.indptr, rows.indices, rows.data)
    else:  # PETSc keeps the other ranks' columns apart, and is slow to sort them out itself.
        first = comm.exscan(width) or 0
        far = np.flatnonzero((rows.indices < first) | (rows.indices >= first + width))
        outer = _arrays(np.searchsorted(far, rows.indptr), rows.indices[far], rows.data[far])
        rows.data[far] = 0
        rows.eliminate_zeros()
        rows.indices -= first
        arrays = _arrays(rows.indptr, rows.indices, rows.data), outer
    result = PETSc.Mat().createAIJWithArrays(size, arrays, bsize=block, comm=comm)
    result.assemble()
    return result


def block_matrix(comm: MPI.Intracomm, rows: sparse.csr_array, block: int) -> PETSc.Mat:
    """Make a square matrix of blocks from this rank's rows. Empty rows get a unit diagonal."""
    empty, first = np.flatnonzero(np.diff(rows.indptr) == 0), comm.exscan(rows.shape[0]) or 0
    if len(empty):
        places = rows.indptr[empty]
        starts = np.append(0, np.cumsum(np.maximum(np.diff(rows.indptr), 1))).astype(PETSc.IntType)
        entries = np.insert(rows.data, places, 1), np.insert(rows.indices, places, first + empty)
        rows = sparse.csr_array((*entries, starts), shape=rows.shape)
    blocks, size = rows.tobsr((block, block)), (rows.shape[0], None)
    blocks.sort_indices()
    result = PETSc.Mat().createBAIJ(
        (size, size), block, nnz=_room(blocks, first // block), comm=comm
    )
    result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    numbers = first // block + np.repeat(np.arange(len(blocks.indptr) - 1), np.diff(blocks.indptr))
    if len(numbers):
        indices = (np.asarray(x, PETSc.IntType)[:, None] for x in (numbers, blocks.indices))
        result.setValuesBlockedRCV(*indices, blocks.data.reshape(len(numbers), -1))
    result.assemble()
    return result


def _room(blocks: sparse.bsr_array, first: int) -> tuple[NDArray, NDArray]:
    """Count each row's blocks in this rank's columns, and in the others'."""
    own = (blocks.indices >= first) & (blocks.indices < first + len(blocks.indptr) - 1)
    here = np.diff(np.append(0, own.cumsum())[blocks.indptr])
    return here.astype(PETSc.IntType), (np.diff(blocks.indptr) - here).astype(PETSc.IntType)


def _arrays(starts: NDArray, columns: NDArray, values: NDArray) -> tuple:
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


def regularized(source: PETSc.Mat, share: float, block: int = 1) -> PETSc.Mat:
    """Replace a matrix by one with a share more on its diagonal, or one where that was zero."""
    comm, rows = source.comm.tompi4py(), local_rows(source)
    first = source.getOwnershipRange()[0]
    source.destroy()
    values = rows.diagonal(first) if rows.shape[0] else np.zeros(0)
    places = np.arange(len(values)), first + np.arange(len(values))
    added = sparse.csr_array((np.where(values == 0, 1, share * values), places), shape=rows.shape)
    return matrix(comm, rows + added, block=block)


def add_diagonal(target: PETSc.Mat, values: NDArray, *, has_room: bool) -> None:
    """Add to a matrix's diagonal. Making room for the entries voids a symbolic factorisation."""
    comm, pattern = target.comm.tompi4py(), PETSc.Mat.Structure
    if comm.allreduce(np.count_nonzero(values)):
        target.axpy(1.0, diagonal(comm, values), pattern.SUBSET if has_room else pattern.DIFFERENT)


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
    rows, first = np.flatnonzero(values), comm.exscan(len(values)) or 0
    entries, shape = (values[rows].astype(float), (rows, first + rows)), comm.allreduce(len(values))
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
    reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
    name = reason_name(PETSc.KSP.ConvergedReason, reason)
    if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
        return f"it reached its limit of {iterations} iterations ({name})"
    if ksp.getPC().getFailedReason() > 0:
        name = reason_name(PETSc.PC.FailedReason, ksp.getPC().getFailedReason())
        return f"its preconditioner failed ({name})"
    cause = "met numbers that are not finite" if "NAN" in name else "broke down"
    return f"it {cause} after {iterations} iterations ({name})"
