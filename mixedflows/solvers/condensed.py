"""Static condensation, as the preconditioner of a Jacobian that is stored cell by cell.

Forward elimination of the cells' own unknowns leaves a Schur complement on the facets, the
*reduced* system. It is solved, and back substitution recovers the rest (after Firedrake's `SCPC`).
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, override

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.solvers import petsc
from mixedflows.solvers.jacobian import AlgebraicSystem, Jacobian, scaled

PREFIX = "reduced_"
"""Starts the PETSc options of the reduced system's solver."""

PIVOT_THRESHOLD = 0.01
"""MUMPS's own default, for indefinite matrices."""

TRIAL = 3
"""The iterations after which the convergence rate with lagged factors is judged."""


class Condensation[S: AlgebraicSystem](ABC):
    """The scaled Jacobian of a system, and its reduction to unknowns on the facets.

    Attributes:
        dim: That of the mesh.
        scale: The scaling, as for `Jacobian`.
        singular: Whether the nullspace is left in the matrix. Otherwise one dof is pinned.
        definite: Whether the reduced matrix is definite, or nearly so.
        small: Whether PETSc's own LU of it is faster than MUMPS.
    """

    system: S
    dim: int
    scale: NDArray[np.float64]
    singular = True
    definite = True
    small = False

    reuse = 8
    """A lagged factorisation is renewed when a linear solve has applied it this often."""

    lag = 0.0
    """As for `Jacobian`."""

    @abstractmethod
    def assemble(self) -> None:
        """Make the cells' matrices at the system's present state."""

    @abstractmethod
    def transpose(self) -> None:
        """Transpose the cells' matrices."""

    @abstractmethod
    def multiply(self, vector: NDArray) -> NDArray[np.float64]:
        """Multiply a vector by the scaled Jacobian."""

    @abstractmethod
    def condense(self) -> PETSc.Mat:
        """Eliminate the cells' own unknowns, and return the reduced matrix.

        Raises:
            LinAlgError: On every rank, if the matrix of some cell is singular.
        """

    @abstractmethod
    def forward_elimination(self, residual: NDArray) -> tuple[NDArray, Any]:
        """Return the reduced system's right-hand side, and what `back_substitution` needs."""

    @abstractmethod
    def back_substitution(self, reduced: NDArray, loads: Any) -> NDArray[np.float64]:
        """Return the whole system's solution, given the reduced system's."""


class StokesCondensation[S: AlgebraicSystem](Condensation[S]):
    """A reduction that can leave the system [[A, G], [G^T, 0]], of which `condense` returns A.

    A reduced vector then holds a block of velocities for each owned facet, and after them the
    amplitude of a constant pressure, the *mode*, in each owned cell.

    Attributes:
        block: The size of those blocks.
        mode_size: The amplitudes of a pressure of size one, or zero where it is fixed.
    """

    block: int
    mode_size: NDArray[np.float64]

    @abstractmethod
    def mode_matrix(self) -> PETSc.Mat:
        """Assemble G."""

    @abstractmethod
    def mode_mass(self) -> NDArray[np.float64]:
        """Return the diagonal mass matrix of the modes, over the viscosity."""

    @abstractmethod
    def p1_prolongation(self) -> PETSc.Mat:
        """Assemble the prolongation from continuous, piecewise linear velocities to the facets."""


class Condensed[C: Condensation](Jacobian):
    """The outer Krylov method runs on the true system, so the reduced solve need not be exact."""

    exact = True
    prefix = PREFIX

    def __init__(self, condensation: C) -> None:
        super().__init__(condensation.system)
        self.condensation = condensation
        self.scale = condensation.scale
        comm = self.system.comm
        self._null = None
        if condensation.singular and comm.allreduce(np.count_nonzero(self.system.nullspace)):
            self._null = scaled(self.system.nullspace, self.scale)
        self.matrix = petsc.shell(comm, len(self.scale), condensation.multiply)
        self.solver = PETSc.KSP().create(comm)
        self.solver.setOptionsPrefix(petsc.PREFIX + self.prefix)
        self.outer = PETSc.KSP()
        self.applications = 0  # Of the preconditioner, since the Jacobian last changed.
        self.stale = True  # Whether the reduced matrix is that of another Jacobian.

    @override
    def update(self) -> None:
        self.condensation.assemble()
        self.applications = 0
        self.stale = True

    @override
    def transpose(self) -> None:
        self.condensation.transpose()
        self.applications = 0
        self.stale = True
        self.renew = True

    @override
    def compatible(self, right: NDArray) -> NDArray[np.float64]:
        if self._null is None:
            return right
        return petsc.orthogonalize(self.system.comm, right, self._null)

    @override
    def attach(self, ksp: PETSc.KSP) -> None:
        self.outer = ksp
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(petsc.Action(self._precondition))

    @override
    def destroy(self) -> None:
        # They refer back to this object, in a cycle that Python's collector cannot see.
        for item in self.matrix, self.solver, self.outer:
            item.destroy()

    @abstractmethod
    def prepare(self) -> None:
        """Make the reduced solver ready for the next right-hand side."""

    def reduced_solve(self, right: NDArray) -> NDArray[np.float64]:
        """Solve the reduced system."""
        solution = np.empty_like(right)
        comm = self.system.comm
        with petsc.vector(comm, right) as b, petsc.vector(comm, solution) as x:
            self.solver.solve(b, x)
        return solution

    def condensed_solve(self, residual: NDArray) -> NDArray[np.float64]:
        """Solve the whole system by way of the reduced one."""
        right, loads = self.condensation.forward_elimination(residual)
        return self.condensation.back_substitution(self.reduced_solve(right), loads)

    def _precondition(self, residual: NDArray) -> NDArray[np.float64]:
        try:
            self.prepare()
        except np.linalg.LinAlgError:
            self.failure = "the equations of a cell are singular"
            return np.full_like(residual, np.nan)
        self.applications += 1
        solution = self.condensed_solve(residual)
        if self.solver.getConvergedReason() <= 0:
            self.failure = petsc.why_stopped(self.solver)
            return np.full_like(residual, np.nan)
        return solution


class Factorised[C: Condensation](Condensed[C]):
    """The reduced system factorised by MUMPS. Newton's method lags the factorisation."""

    def __init__(self, condensation: C) -> None:
        super().__init__(condensation)
        self.lag = condensation.lag
        self._definite = condensation.definite
        self._small = condensation.small
        self._reduced_in_place = False
        self._first_residual = 1.0

    def __str__(self) -> str:
        return f"factorising solver ({'LU' if self._small else 'MUMPS'} on the facet unknowns)"

    @override
    def defaults(self) -> Mapping[str, object]:
        # In a definite matrix, the penalty would only mislead the pivoting.
        mumps = {"cntl_1": 0 if self._definite else PIVOT_THRESHOLD}
        # In parallel, the need of workspace varies from run to run, often past MUMPS's own 20%.
        mumps["icntl_14"] = 60
        if self.condensation.dim == 2:  # Nested dissection takes longer to find than it saves.
            mumps["icntl_7"] = 2
        rtol = 1e-12 if self.system.linear else 1e-5
        return {"ksp_rtol": rtol, **petsc.prefixed(f"{self.prefix}mat_mumps_", mumps)}

    @override
    def prepare(self) -> None:
        if not self.stale or not (self.renew or self._must_refactorise()):
            return
        self.renew = True
        if self.solver.getType() and not self._reduced_in_place:
            self.solver.reset()  # The old factors go before the new matrix comes.
        matrix = self.reduced_matrix()
        self.stale = False
        self.renew = False
        if self._reduced_in_place:  # Its symbolic factorisation still holds.
            return
        symmetric = self._definite and not self._small and self.is_symmetric()
        matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
        blocked = matrix.getType().endswith("baij")
        if blocked and symmetric:
            matrix = matrix.convert("sbaij", PETSc.Mat())
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._reduced_in_place = blocked and not symmetric
        self.solver.setOperators(matrix)
        self.solver.setType("preonly")
        pc = self.solver.getPC()
        pc.setType("none")
        pc.setType("cholesky" if symmetric else "lu")
        pc.setFactorSolverType("petsc" if self._small else "mumps")
        self.read_options()
        PETSc.garbage_cleanup(self.system.comm)

    def _must_refactorise(self) -> bool:
        """Tell whether the lagged factorisation must be renewed.

        It must if it has been applied `reuse` times, or converges too slowly to finish by then.
        """
        allowed = self.condensation.reuse
        done = self.outer.getIterationNumber()
        if not done:
            self._first_residual = self.outer.getResidualNorm()
        if self.applications >= allowed or done < TRIAL:
            return self.applications >= allowed
        rtol, atol, *_ = self.outer.getTolerances()
        rate = (self.outer.getResidualNorm() / self._first_residual) ** (1 / done)
        return rate**allowed > max(rtol, atol / self._first_residual)

    def reduced_matrix(self) -> PETSc.Mat:
        """Return the matrix to factorise. If it is in BAIJ format, it must always be one object."""
        return self.condensation.condense()

    def read_options(self) -> None:
        """Let the user's options change the reduced solver."""
        self.solver.setFromOptions()


class SaddleFactorised(Factorised[StokesCondensation]):
    """A Stokes system factorised as it stands, with pivoting and without a penalty."""

    def __init__(self, condensation: StokesCondensation) -> None:
        super().__init__(condensation)
        self._definite = False
        self._small = False

    def __str__(self) -> str:
        return "factorising solver (MUMPS on the facet unknowns and the cells' pressures)"

    @override
    def reduced_matrix(self) -> PETSc.Mat:
        velocities = self.condensation.condense().convert("aij", PETSc.Mat())
        columns = self.condensation.mode_matrix()
        pinned = petsc.diagonal(self.system.comm, 1.0 * (self.condensation.mode_size == 0))
        blocks = [[velocities, columns], [columns.transpose(PETSc.Mat()), pinned]]
        return petsc.nest(blocks).convert("aij", PETSc.Mat())
