"""The Jacobian kept cell by cell, and inverted through its hybridised form."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import override

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.parallel import total
from mixedflows.solvers import petsc
from mixedflows.solvers.hybrid.cellwise import Cellwise
from mixedflows.solvers.hybrid.condensation import Condensation
from mixedflows.solvers.jacobian import Jacobian
from mixedflows.solvers.system import System

PREFIX = "reduced_"
"""Starts the PETSc options of the reduced system's solver."""


class Hybrid(Jacobian[System]):
    """The outer Krylov method runs on the true system, so the reduced solve need not be exact."""

    penalize: bool

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.cellwise = Cellwise(system)
        self.cellwise.assemble()
        self._null = None
        # Pinning a dof would spoil its cell's mode. The nullspace is projected out instead.
        pin = not system.problem.cell_mode
        self.scale = system.scaling(self.cellwise.weights(), system.fixed, pin=pin)
        if system.problem.cell_mode and system.problem.nullspace:
            null = system.stack(system.problem.nullspace) / np.where(self.scale, self.scale, np.inf)
            self._null = null / system.norm(null)
        local_scale = system.spread(self.scale)
        self.cellwise.scale(local_scale)
        self.condensation = Condensation(self.cellwise, local_scale, self.penalize)
        self.matrix = petsc.shell(system.comm, system.size, self._multiply)
        self.solver = PETSc.KSP().create(system.comm)
        self.solver.setOptionsPrefix(petsc.PREFIX + PREFIX)
        self.outer = PETSc.KSP()
        self._applications = 0  # Of the preconditioner, since the Jacobian last changed.
        self._stale = True

    @override
    def update(self) -> None:
        self.cellwise.assemble()
        self._applications, self._stale = 0, True

    @override
    def restrict(self, residual: NDArray) -> NDArray[np.float64]:
        right = super().restrict(residual)
        if self._null is not None:
            right -= total(self.system.comm, self._null @ right) * self._null
        return right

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

    def is_symmetric(self) -> bool:
        """Test the Jacobian for symmetry on two arbitrary vectors."""
        x, y = np.random.default_rng(self.system.comm.rank).random((2, self.system.size)) - 0.5
        right, left = self._multiply(y), self._multiply(x)
        return abs(total(self.system.comm, x @ right - y @ left)) <= 1e-11 * self.system.norm(left)

    def _multiply(self, vector: NDArray) -> NDArray[np.float64]:
        return self.system.collect(self.cellwise.apply(self.system.spread(vector)))

    def _precondition(self, residual: NDArray) -> NDArray[np.float64]:
        try:
            self.prepare()
        except np.linalg.LinAlgError:
            return np.full_like(residual, np.nan)
        self._applications += 1
        right, loads = self.condensation.reduce(residual)
        solution, comm = np.empty_like(right), self.system.comm
        with petsc.vector(comm, right) as b, petsc.vector(comm, solution) as x:
            self.solver.solve(b, x)
        if not self.check():
            return np.full_like(residual, np.nan)
        return self.condensation.recover(solution, loads)

    def check(self) -> bool:
        """Tell whether the last reduced solve succeeded."""
        return self.solver.getConvergedReason() > 0


class Factorised(Hybrid):
    """The reduced system factorised by MUMPS. Newton's method reuses the factors for a while."""

    penalize = True

    REUSE = 8
    """Old factors are renewed when a linear solve has used them this often."""

    def __str__(self) -> str:
        return "hybridised solver (MUMPS on the facet unknowns)"

    @override
    def defaults(self) -> Mapping[str, object]:
        # Minimum fill: in 2D, nested dissection takes longer to find than it saves.
        ordering = {PREFIX + "mat_mumps_icntl_7": 2} if self.system.mesh.topology.dim == 2 else {}
        # The matrix is definite, or nearly so, and the penalty would only mislead the pivoting.
        # In parallel, MUMPS's need of workspace varies from run to run, often past its own 20%.
        pivoting = {PREFIX + "mat_mumps_cntl_1": 0 if self.system.problem.definite else 0.01}
        mumps = {**pivoting, PREFIX + "mat_mumps_icntl_14": 60, **ordering}
        if self.system.linear:  # A few iterations suffice, and each holds two vectors.
            return {"ksp_rtol": 1e-12, "ksp_gmres_restart": 2, **mumps}
        return {"ksp_rtol": 1e-5, **mumps}

    @override
    def prepare(self) -> None:
        if not self._stale or (self.solver.getType() and self._applications < self.REUSE):
            return
        self._stale = False
        self.solver.reset()
        self.condensation.update()
        matrix = self.condensation.matrix()
        symmetric = self.system.problem.definite and self.is_symmetric()
        matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
        self.solver.setOperators(matrix)
        matrix.destroy()
        self.solver.setType("preonly")
        self.solver.getPC().setType("none")
        self.solver.getPC().setType("cholesky" if symmetric else "lu")
        self.solver.getPC().setFactorSolverType("mumps")
        self.solver.setFromOptions()
