"""Ports: parts of the boundary with one unknown pressure each, by elimination of the border.

These are the defective conditions of Heywood, Rannacher and Turek (1996), with the pressure as a
Lagrange multiplier (after Formaggia, Gerbeau, Nobile and Quarteroni, 2002). With Q = L U the
outflows, and r(U) the residual at zero pressures, the bordered system is

    r(U) + L^T p = 0,    a Q - b p = c.

The first equation gives p as the component of -r(U) along the rows of L. Each port's own equation
takes the place of that component. So there is no new unknown, and the Jacobian changes by one rank
a port. Whatever preconditions the problem with given pressures serves this one too.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.solvers import petsc
from mixedflows.solvers.problem import PortEquation

FIRST_LOOK = 0.1
"""The reduction of the residual at which `EquivalentLoadTest` first looks at the solution."""

NEXT_LOOK = 1e-4
"""The further reduction after which it looks again."""


class Border:
    """The elimination of p from K x + C^T p = f, a C x - b p = c. Its methods are collective.

    Args:
        comm: The ranks that share the vectors.
        rows: C, with this rank's entries.
        a: The factors of the outflows.
        b: Those of the pressures, which are not negative.
    """

    def __init__(self, comm: MPI.Intracomm, rows: NDArray, a: NDArray, b: NDArray) -> None:
        self.comm = comm
        self.rows = rows
        self.a = a
        self.b = b
        self._gram = comm.allreduce(rows @ rows.T)
        # These weights give each port's equation the size of the one that it replaces. Where a is
        # negative they substitute p from it, which keeps a symmetric K so.
        self._weights = 1 / (np.maximum(a, 0) * self._gram.diagonal() + b)

    def outflows(self, x: NDArray) -> NDArray[np.float64]:
        """Return C x."""
        return self.comm.allreduce(self.rows @ x)

    def eliminate(self, residual: NDArray, excess: NDArray) -> tuple[NDArray, NDArray]:
        """Given K x - f and a C x - c, return the residual without p, and the p that it implies.

        Given f and c, the former is the right-hand side.
        """
        reactions = np.zeros(len(self.rows))
        # Project twice, as in Gram-Schmidt: a large pressure's round-off can hide the excess.
        for _ in range(2):
            change = -np.linalg.solve(self._gram, self.outflows(residual))
            residual = residual + change @ self.rows
            reactions += change
        own = self._weights * (excess - self.b * reactions)
        return residual + own @ self.rows, reactions + own

    def datum(self, right: NDArray) -> NDArray[np.float64]:
        """Return the c for which a vector, taken as f, is its own right-hand side."""
        along = np.linalg.solve(self._gram, self.outflows(right))
        return self.a * self._gram.diagonal() * along

    def operator(self, matrix: Callable[[], PETSc.Mat]) -> PETSc.Mat:
        """Make the matrix of the eliminated system, given a way to the present K."""

        @np.errstate(invalid="ignore")  # PETSc marks a failed factorisation by infinities in x.
        def multiply(x: NDArray) -> NDArray[np.float64]:
            return self.eliminate(petsc.apply(matrix(), x), self.a * self.outflows(x))[0]

        return petsc.shell(self.comm, self.rows.shape[1], multiply)


class Ports:
    """The ports of a system. Whenever its residual is taken, their pressures follow its state.

    Args:
        comm: The ranks that share the vectors.
        equations: Those of the ports.
        outflows: L, laid out as the system's vectors.

    Attributes:
        border: That of the scaled Jacobian.
    """

    border: Border

    def __init__(
        self, comm: MPI.Intracomm, equations: Sequence[PortEquation], outflows: NDArray
    ) -> None:
        self._comm = comm
        self._constants = [equation.pressure for equation in equations]
        self._outflows = outflows
        self._a, self._b, self._c = np.array([e.coefficients for e in equations], dtype=float).T
        self._held = False
        self._set(np.zeros(len(equations)))  # The load is assembled without them.

    def scale_by(self, scale: NDArray) -> None:
        """Take the scaling of the Jacobian, in which residuals are projected."""
        self._scale = scale
        self.border = Border(self._comm, scale * self._outflows, self._a, self._b)

    @contextmanager
    def held(self, others: Sequence[PortEquation]) -> Iterator[None]:
        """While a block runs, keep the pressures that the same ports have in another problem."""
        own = self._pressures
        self._set([float(other.pressure) for other in others])
        self._held = True
        try:
            yield
        finally:
            self._held = False
            self._set(own)

    def complete(self, residual: NDArray, state: NDArray) -> NDArray[np.float64]:
        """Add L^T p to the residual at zero pressures."""
        if self._held:
            return residual + self._pressures @ self._outflows
        excess = self._a * self._comm.allreduce(self._outflows @ state) - self._c
        scaled, pressures = self.border.eliminate(self._scale * residual, excess)
        self._set(pressures)
        at_fixed_dofs = residual + pressures @ self._outflows
        return np.divide(scaled, self._scale, out=at_fixed_dofs, where=self._scale != 0)

    @property
    def _pressures(self) -> NDArray[np.float64]:
        return np.array([float(constant) for constant in self._constants])

    def _set(self, pressures: Sequence[float] | NDArray) -> None:
        for constant, pressure in zip(self._constants, pressures, strict=True):
            constant.value = pressure


class EquivalentLoadTest:
    """Stops a Krylov method where it would stop if the ports' pressures were given.

    Behind a tight plug, the load K x of those pressures exceeds that of the flow rates by more
    digits than a tolerance has. K is the matrix of the preconditioner.

    Args:
        rtol: The residual at which to stop, relative to that load.
    """

    def __init__(self, rtol: float) -> None:
        self._rtol = rtol
        self._enough = 0.0
        self._look_at = 0.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        """Return PETSc's reason to stop, or to go on."""
        if not iteration:
            self._enough = 0.0
            self._look_at = FIRST_LOOK * residual
        elif residual <= self._look_at:
            self._look_at = NEXT_LOOK * residual
            with petsc.temporary(ksp.buildSolution()) as x, petsc.temporary(x.duplicate()) as load:
                ksp.getOperators()[1].mult(x, load)
                self._enough = self._rtol * load.norm()
        reasons = PETSc.KSP.ConvergedReason
        return reasons.CONVERGED_ATOL if residual < self._enough else reasons.ITERATING
