"""The ports' equations in a condensed system, so that its Krylov method takes them along.

Left to the outer method, each port would cost one more inner solve. Condensing K x + C^T p = f
gives S y + R^T p = g, and an outflow that is affine in y and p: a border of the same kind.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.solvers import petsc
from mixedflows.solvers.condensed import Condensation
from mixedflows.solvers.ports import Border


class ReducedBorder:
    """A border, after static condensation at the present Jacobian. Its methods are collective.

    It is exact if the cells' matrices are symmetric or the ports' dofs are among the reduced ones,
    and no cell has two ports. Otherwise the outer method corrects it.

    Args:
        border: That of the whole system.
        condensation: The elimination of the cells' own unknowns.
        matrix: S.

    Attributes:
        operator: S with the ports' pressures eliminated.
    """

    def __init__(self, border: Border, condensation: Condensation, matrix: PETSc.Mat) -> None:
        self._whole = border
        self._condensation = condensation
        self._matrix = matrix
        rows = np.array([condensation.forward_elimination(row)[0] for row in border.rows])
        # Each port's outflow: at a unit pressure with y = 0, and at y = R^T with no load.
        local = [self._outflows(0 * y, row) for y, row in zip(rows, border.rows, strict=True)]
        through = [self._outflows(y, 0 * row) for y, row in zip(rows, border.rows, strict=True)]
        # It is R y where y holds velocities, and -R y where y holds multipliers.
        signs = np.sign(np.diagonal(through))
        self._reduced = Border(
            border.comm, rows, signs * border.a, border.b + border.a * np.diagonal(local)
        )
        self.operator = self._reduced.operator(lambda: matrix)

    def solve(self, residual: NDArray, reduced_solve: Callable[[NDArray], NDArray]) -> NDArray:
        """Solve the whole system with its border, given a solver for `operator`."""
        whole = self._whole
        reduced = self._reduced
        right, _ = self._condensation.forward_elimination(residual)
        datum = whole.datum(residual) - whole.a * self._outflows(0 * right, residual)
        y = reduced_solve(reduced.eliminate(right, datum)[0])
        excess = reduced.a * reduced.outflows(y) - datum
        _, pressures = reduced.eliminate(petsc.apply(self._matrix, y) - right, excess)
        return self._recovered(y, residual - pressures @ whole.rows)

    def _outflows(self, y: NDArray, load: NDArray) -> NDArray[np.float64]:
        return self._whole.outflows(self._recovered(y, load))

    def _recovered(self, y: NDArray, load: NDArray) -> NDArray[np.float64]:
        _, loads = self._condensation.forward_elimination(load)
        return self._condensation.back_substitution(y, loads)
