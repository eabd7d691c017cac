"""The velocity's matrix as a Kronecker sum A = S (x) I + C, with block Gauss-Seidel sweeps.

S is scalar, and serves all d components. C has d x d blocks, but in most flows only along the
boundary. In 3D an entry takes 12 bytes, where one of PETSc's block format takes 76, and a sweep
reads them all. PETSc has no such format, so a few lines of C multiply and smooth.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.fem import jit
from mixedflows.solvers import petsc

SIGNATURE = """
void sweep(int direction, int rows,
           const int64_t *s_start, const int32_t *s_column, const double *s,
           const int64_t *c_start, const int32_t *c_column, const double *c,
           const double *inverse, double *x, const double *b, double *y)"""

BODY = """
{
  /* Direction 0 sets y = A x. Directions 1 and -1 relax A x = b node by node. */
  for (int k = 0; k < rows; k++) {
    const int64_t i = direction < 0 ? rows - 1 - k : k;
    double product[D] = {0};
    for (int64_t e = s_start[i]; e < s_start[i + 1]; e++) {
      const double *neighbour = x + D * (int64_t)s_column[e];
      _Pragma("GCC unroll 3") for (int a = 0; a < D; a++) product[a] += s[e] * neighbour[a];
    }
    for (int64_t e = c_start[i]; e < c_start[i + 1]; e++) {
      const double *neighbour = x + D * (int64_t)c_column[e];
      _Pragma("GCC unroll 9") for (int a = 0; a < D * D; a++)
        product[a / D] += c[D * D * e + a] * neighbour[a % D];
    }
    if (direction == 0) {
      _Pragma("GCC unroll 3") for (int a = 0; a < D; a++) y[D * i + a] = product[a];
    } else {
      _Pragma("GCC unroll 9") for (int a = 0; a < D * D; a++)
        x[D * i + a / D] += inverse[D * D * i + a] * (b[D * i + a % D] - product[a % D]);
    }
  }
}"""

MULTIPLY = 0
FORWARD = 1
BACKWARD = -1

C_TYPES = {
    np.dtype(float): "double[]",
    np.dtype(np.int32): "int32_t[]",
    np.dtype(np.int64): "int64_t[]",
}


class KroneckerSum:
    """The owned rows of S (x) I + C. Every method is collective.

    Args:
        scalar: A form whose sparsity holds that of S.
        coupling: One with the sparsity of C, on a space with the same nodes, or None.
        dim: d.

    Attributes:
        scalar: S, to assemble into.
        coupling: C likewise, or None.
        nodes: The number of owned nodes.
    """

    def __init__(self, scalar: fem.Form, coupling: fem.Form | None, dim: int) -> None:
        self.dim = dim
        self.scalar = fem.create_matrix(scalar)
        self.coupling = None if coupling is None else fem.create_matrix(coupling)
        self.nodes = self.scalar.index_map(0).size_local
        self._comm = self.scalar.index_map(0).comm
        if self.coupling is None:
            self._c_start = np.zeros(self.nodes + 1, np.int64)
            self._c_column = np.zeros(0, np.int32)
        else:  # Each matrix numbers its ghost columns in its own way. Those of S are used.
            self._c_start = self.coupling.indptr[: self.nodes + 1]
            self._c_column = self.coupling.indices[: self._c_start[-1]]
            if self._comm.size > 1:
                numbers = self.coupling.index_map(1).local_to_global(self._c_column)
                self._c_column = self.scalar.index_map(1).global_to_local(numbers)

    @property
    def _c_blocks(self) -> NDArray[np.float64]:
        values = np.zeros(0) if self.coupling is None else self.coupling.data
        return values.reshape(-1, self.dim, self.dim)[: len(self._c_column)]

    def scalar_diagonal(self) -> NDArray[np.float64]:
        """Return the diagonal of S."""
        return owned_rows(self.scalar).diagonal()

    def scalar_row_sums(self) -> NDArray[np.float64]:
        """Return the sum of the magnitudes in each row of S."""
        rows = owned_rows(self.scalar)
        sums = np.empty(self.nodes)
        for first in range(0, self.nodes, 100_000):  # In pieces, as abs makes a copy.
            starts = rows.indptr[first : first + 100_001]
            entries = np.abs(rows.data[starts[0] : starts[-1]])
            sums[first : first + 100_000] = np.add.reduceat(entries, starts[:-1] - starts[0])
        return sums

    def coupling_diagonal(self) -> NDArray[np.float64]:
        """Return the diagonal blocks of C, as (nodes, d, d)."""
        rows = np.repeat(np.arange(self.nodes, dtype=np.int32), np.diff(self._c_start))
        on_diagonal = np.flatnonzero(rows == self._c_column)
        blocks = np.zeros((self.nodes, self.dim, self.dim))
        blocks[rows[on_diagonal]] = self._c_blocks[on_diagonal]
        return blocks

    def to_petsc(self) -> PETSc.Mat:
        """Write out the matrix, without its zeros. Algebraic multigrid needs that."""
        d = self.dim
        layout = self.scalar.index_map(1)
        scalar = with_global_columns(self.scalar)
        columns = layout.local_to_global(self._c_column)
        shape = d * self.nodes, d * layout.size_global
        coupling = sparse.bsr_array((self._c_blocks, columns, self._c_start), shape=shape)
        rows = sparse.kron(scalar, sparse.eye_array(d), format="csr") + coupling.tocsr()
        return petsc.matrix(self._comm, sparse.csr_array(rows))

    def kernel_arguments(self) -> tuple[NDArray, ...]:
        """Return the arrays that `sweep` reads the matrix from."""
        scalar = self.scalar.indptr, self.scalar.indices, self.scalar.data
        return *scalar, self._c_start, self._c_column, self._c_blocks


class GaussSeidel:
    """Products with a `KroneckerSum`, and sweeps over its nodes, of one vector that it holds.

    Each rank sweeps its own nodes, with the others' values from before the sweep.

    Attributes:
        x: The owned entries of that vector.
        inverse_blocks: The inverses of the diagonal blocks that the sweeps take, as (nodes, d, d).
    """

    def __init__(self, matrix: KroneckerSum) -> None:
        d = matrix.dim
        layout = matrix.scalar.index_map(1)
        source = f"#include <stdint.h>\n#define D {d}\n{SIGNATURE}{BODY}"
        self._module = jit.compile_c(layout.comm, SIGNATURE, source)
        self._matrix = matrix
        self._ghosted = la.vector(layout, d)
        self.x = self._ghosted.array[: d * matrix.nodes]
        self.inverse_blocks = np.zeros((matrix.nodes, d, d))
        arrays = *matrix.kernel_arguments(), self.inverse_blocks, self._ghosted.array
        self._held = [self._pointer(array) for array in arrays]  # Assembly writes into them.

    def set_diagonal(self, scalar: NDArray) -> None:
        """Take the diagonal blocks of C, plus a given diagonal in place of that of S."""
        blocks = self._matrix.coupling_diagonal()
        identity = np.eye(self._matrix.dim)
        coupled = np.flatnonzero(blocks.any(axis=(1, 2)))
        self.inverse_blocks[:] = identity / scalar[:, None, None]
        self.inverse_blocks[coupled] = _inverses(
            blocks[coupled] + scalar[coupled, None, None] * identity
        )

    def multiply(self, y: NDArray) -> None:
        """Set y to A x."""
        self._sweep(MULTIPLY, y, y)

    def smooth(self, b: NDArray) -> None:
        """Relax A x = b by one sweep forward, and one backward."""
        self._sweep(FORWARD, b, b)
        self._sweep(BACKWARD, b, b)

    def _sweep(self, direction: int, b: NDArray, y: NDArray) -> None:
        self._ghosted.scatter_forward()
        right, product = (self._pointer(array) for array in (b, y))
        self._module.lib.sweep(direction, self._matrix.nodes, *self._held, right, product)

    def _pointer(self, array: NDArray) -> Any:
        return self._module.ffi.from_buffer(C_TYPES[array.dtype], array)


def _inverses(blocks: NDArray) -> NDArray[np.float64]:
    """Invert small matrices. In 3D, cofactors are ten times as fast as LAPACK."""
    if blocks.shape[1] == 2:
        return np.linalg.inv(blocks)
    cofactors = np.cross(blocks[:, [1, 2, 0]], blocks[:, [2, 0, 1]])
    return cofactors.mT / np.vecdot(blocks[:, 0], cofactors[:, 0])[:, None, None]


def assemble(matrix: la.MatrixCSR | None, form: fem.Form | None) -> None:
    """Overwrite a matrix with that of a form, if there is one. Collective."""
    if matrix is None or form is None:
        return
    matrix.set_value(0)
    fem.assemble_matrix(matrix, form)
    matrix.scatter_reverse()


def owned_rows(matrix: la.MatrixCSR) -> sparse.csr_array:
    """View the owned rows of a scalar matrix, with its local column numbers."""
    count = matrix.index_map(0).size_local
    columns = matrix.index_map(1)
    # With 32-bit row starts, SciPy does not copy the column numbers into 64 bits.
    starts = matrix.indptr[: count + 1]
    starts = starts.astype(np.int32) if starts[-1] <= np.iinfo(np.int32).max else starts
    arrays = matrix.data[: starts[-1]], matrix.indices[: starts[-1]], starts
    return sparse.csr_array(arrays, shape=(count, columns.size_local + columns.num_ghosts))


def with_global_columns(matrix: la.MatrixCSR) -> sparse.csr_array:
    """Copy the owned rows of a scalar matrix, with global column numbers."""
    rows = owned_rows(matrix)
    layout = matrix.index_map(1)
    numbers = layout.local_to_global(np.arange(rows.shape[1], dtype=np.int32))
    arrays = rows.data.copy(), numbers.astype(PETSc.IntType)[rows.indices], rows.indptr.copy()
    return sparse.csr_array(arrays, shape=(rows.shape[0], layout.size_global))


def to_petsc(form: fem.Form | None) -> PETSc.Mat:
    """Assemble a scalar form. DOLFINx's own format takes the entries faster than PETSc's does."""
    assert form is not None
    matrix = fem.create_matrix(form)
    assemble(matrix, form)
    return petsc.matrix(matrix.index_map(0).comm, with_global_columns(matrix))
