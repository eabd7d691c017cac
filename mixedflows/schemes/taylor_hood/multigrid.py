"""One cycle of algebraic multigrid in P1, as the coarse level of a space of higher degree."""

from collections.abc import Mapping

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.domain import mapping
from mixedflows.solvers import amg, petsc


def amg_options(convection: bool = False) -> Mapping[str, object]:
    """Choose BoomerAMG, which is faster here, or else GAMG."""
    if amg.has_hypre():
        return amg.BOOMERAMG
    # Smoothing the aggregates with a matrix that is not symmetric can diverge.
    return amg.GAMG | ({"pc_gamg_agg_nsmooths": 0} if convection else {})


class Inverse:
    """One application of the preconditioner that the options with a prefix name. It owns both.

    Attributes:
        matrix: The matrix.
    """

    def __init__(self, matrix: PETSc.Mat, prefix: str) -> None:
        self.matrix = matrix
        self._pc = petsc.preconditioner(matrix, prefix)
        self._pc.setUp()
        self._x, self._y = matrix.createVecs()

    def __call__(self, right: NDArray) -> NDArray[np.float64]:
        """Apply it to the owned entries of a vector."""
        self._x.array_w[:] = right
        self._pc.apply(self._x, self._y)
        return self._y.array_r.copy()

    def diagonal(self) -> NDArray[np.float64]:
        """Return that of the matrix."""
        self.matrix.getDiagonal(self._y)
        return self._y.array_r.copy()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in self._pc, self.matrix, self._x, self._y:
            item.destroy()


class P1Correction:
    """The coarse correction P A1^-1 P^T, where P interpolates P1 in a Lagrange space.

    Args:
        fine: The Lagrange space, scalar or vector.
        linear: Scalar P1.
    """

    def __init__(self, fine: fem.FunctionSpace, linear: fem.FunctionSpace) -> None:
        self._width = fine.dofmap.bs
        self._coarse = la.vector(linear.dofmap.index_map, self._width)
        self._owned = self._width * linear.dofmap.index_map.size_local
        nodes = fine.dofmap.list
        # Each node takes its row of P from any one cell that holds it: the last to write here.
        position = np.empty(nodes.max(initial=-1) + 1, np.int64)
        position[nodes.ravel()] = np.arange(nodes.size)
        cell, node = np.divmod(position[: fine.dofmap.index_map.size_local], nodes.shape[1])
        weights = mapping.barycentric(fine.element.interpolation_points).round(14)[node]
        starts = np.arange(len(cell) + 1, dtype=np.int32) * weights.shape[1]
        arrays = weights.ravel(), linear.dofmap.list[cell].ravel(), starts
        shape = len(cell), len(self._coarse.array) // self._width
        self._prolongation = sparse.csr_array(arrays, shape=shape)
        self._prolongation.eliminate_zeros()
        self._restriction = self._prolongation.T

    def __call__(self, inverse: Inverse, residual: NDArray) -> NDArray[np.float64]:
        """Return the correction for a residual. Collective."""
        coarse = self._coarse
        coarse.array[:] = (self._restriction @ residual.reshape(-1, self._width)).ravel()
        coarse.scatter_reverse(la.InsertMode.add)
        coarse.array[: self._owned] = inverse(coarse.array[: self._owned])
        coarse.scatter_forward()
        return (self._prolongation @ coarse.array.reshape(-1, self._width)).ravel()
