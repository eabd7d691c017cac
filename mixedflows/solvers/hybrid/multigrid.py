"""The hybridised system solved at a cost linear in its size, by PETSc's fieldsplit and GAMG."""

from collections.abc import Mapping
from typing import override

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.parallel import total
from mixedflows.solvers import petsc
from mixedflows.solvers.condensed import PREFIX, Condensed
from mixedflows.solvers.hybrid.hybridisation import Hybridisation
from mixedflows.solvers.system import System

SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}

GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_aggressive_coarsening": 2,
    "pc_gamg_coarse_eq_limit": 500,
    **SMOOTHER,
}

ROUGH = 0.1
"""The roughness from which linear functions are a poor coarse space for the facets."""


class Multigrid(Condensed[Hybridisation]):
    """The reduced system solved by CG or GMRES.

    With cell modes it is a saddle point problem. The inverse of their Schur complement is taken as
    that of their mass matrix plus, where the reaction term matters, that of a Laplacian (Cahouet
    and Chabard). Newton's method reuses the preconditioner until it has grown slow.
    """

    iterative = True
    lag = 2e-3

    def __init__(self, system: System) -> None:
        super().__init__(Hybridisation(system, penalize=False))
        self._laplacian = PETSc.PC().create(system.comm)
        self._laplacian.setOptionsPrefix(f"{petsc.PREFIX}{PREFIX}laplacian_")
        self._fresh_pace = self._pace = 0.0  # Iterations for each digit gained.
        self._digits = 1.0
        self._smooth = self.condensation.roughness() < ROUGH
        self._has_conforming = bool(total(system.comm, self.condensation.conforming))
        # What CG leaves over is a loss of mass, and its digits are cheap.
        self._rtol = 1e-9 if self.condensation.has_modes else 1e-12
        self.floor = self._rtol / 100

    def __str__(self) -> str:
        return "iterative solver (multigrid on the facet unknowns)"

    @override
    def defaults(self) -> Mapping[str, object]:
        facets: dict[str, object] = {**GAMG}
        if self._smooth:
            coarse = {**GAMG, "pc_gamg_aggressive_coarsening": 0, "pc_gamg_threshold": 0}
            facets = {**SMOOTHER, "pc_type": "mg", **petsc.prefixed("mg_coarse_", coarse)}
            facets["mg_coarse_ksp_type"] = "preonly"
        if self._has_conforming:  # It may be in H(curl), for which GAMG is no use.
            factors = {
                "ksp_type": "preonly",
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "mumps",
            }
            facets = petsc.prefixed("fieldsplit_multipliers_", {"ksp_type": "preonly", **facets})
            facets |= petsc.prefixed("fieldsplit_conforming_", factors)
        if self.condensation.has_modes:
            facets = petsc.prefixed("fieldsplit_facets_", facets) | petsc.prefixed(
                "laplacian_", GAMG
            )
        inner = {"ksp_max_it": 500, "ksp_gmres_restart": 60, **facets}
        outer = {
            "ksp_rtol": self._rtol if self.system.linear else 1e-4,
            "ksp_max_it": 8,
        }
        return outer | petsc.prefixed(PREFIX, inner)

    @override
    def destroy(self) -> None:
        super().destroy()
        self._laplacian.destroy()

    @override
    def prepare(self) -> None:
        if self.stale:
            self.stale = False
            self._set_operators()
            PETSc.garbage_cleanup(self.system.comm)
        # The outer method hands over a residual of norm one. Reach its goal in one go.
        rtol, atol, *_ = self.outer.getTolerances()
        if self.outer.getIterationNumber() == 0:
            self._goal = max(rtol * self.outer.getResidualNorm(), atol)
        reduction = min(0.5 * self._goal / self.outer.getResidualNorm(), 0.1)
        self.solver.setTolerances(rtol=0, atol=reduction)
        self._digits = -np.log10(reduction)

    @override
    def reduced_solve(self, right: NDArray) -> NDArray[np.float64]:
        solution = super().reduced_solve(right)
        iterations = self.solver.getIterationNumber()
        self.inner_iterations += iterations
        if self.applications == 1:
            self._pace = iterations / self._digits
            self._fresh_pace = self._fresh_pace or self._pace
        return solution

    def _set_operators(self) -> None:
        condensation, ksp = self.condensation, self.solver
        renew, self.renew = self.renew or self._pace > 2 * self._fresh_pace, False
        if renew:
            ksp.reset()
            self._fresh_pace = 0
        operator = condensation.condense()
        if condensation.has_modes:
            columns = condensation.mode_matrix()
            rows = columns.transpose(PETSc.Mat())
            operator = petsc.nest([[operator, columns], [rows, None]])
        if not renew:
            ksp.setOperators(operator, ksp.getOperators()[1])
        elif condensation.has_modes:
            mass = petsc.diagonal(self.system.comm, -self._mode_mass)
            blocks = [[condensation.matrix(decoupled=True), columns], [rows, mass]]
            ksp.setOperators(operator, petsc.nest(blocks))
            self._split_modes(ksp.getPC(), rows, columns)
        else:
            ksp.setOperators(operator)
            self._split_facets(ksp.getPC())
        definite = not condensation.has_modes and self.is_symmetric()
        ksp.setType("cg" if definite else "gmres")
        ksp.setPCSide(PETSc.PC.Side.LEFT if definite else PETSc.PC.Side.RIGHT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setFromOptions()

    @property
    def _mode_mass(self) -> NDArray[np.float64]:
        return self.condensation.mode_mass / self.system.mesh.topology.dim

    def _split_facets(self, pc: PETSc.PC) -> None:
        """Precondition the multipliers by multigrid, and any continuous unknown apart."""
        comm, condensation = self.system.comm, self.condensation
        multipliers = ~condensation.conforming
        hats = condensation.linear_functions() if self._smooth else None
        pc.setType("none")
        if self._has_conforming:
            rows, others = (petsc.index_set(comm, flags) for flags in (multipliers, ~multipliers))
            pc.setType("fieldsplit")
            pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
            pc.setFieldSplitIS(("multipliers", rows), ("conforming", others))
            pc.setUp()
            pc = pc.getFieldSplitSubKSP()[0].getPC()
            if hats is not None:
                columns = petsc.index_set(comm, np.ones(hats.getLocalSize()[1], dtype=bool))
                hats = hats.createSubMatrix(rows, columns)
        matrix = pc.getOperators()[1]
        if hats is None:
            matrix.setNearNullSpace(petsc.span(comm, condensation.constant[multipliers]))
        else:
            coarse = matrix.ptap(hats)
            # A vertex whose facets are all on the boundary has an empty row.
            diagonal = coarse.getDiagonal().array
            petsc.add_diagonal(coarse, np.where(diagonal == 0, 1, 1e-12 * diagonal), has_room=False)
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, hats)
            pc.getMGCoarseSolve().setOperators(coarse)
            pc.getMGSmoother(1).setOperators(matrix)
        pc.setFromOptions()

    def _split_modes(self, pc: PETSc.PC, rows: PETSc.Mat, columns: PETSc.Mat) -> None:
        """Precondition the saddle point problem by its upper triangle."""
        pc.setType("none")
        pc.setType("fieldsplit")
        pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
        pc.setFieldSplitSchurFactType(PETSc.PC.FieldSplitSchurFactType.UPPER)
        pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.A11)
        rows_of_facets, rows_of_modes = pc.getOperators()[1].getNestISs()[0]
        pc.setFieldSplitIS(("facets", rows_of_facets), ("modes", rows_of_modes))
        pc.setUp()
        facets, modes = pc.getFieldSplitSubKSP()
        facets.setType("preonly")
        self._split_facets(facets.getPC())
        modes.setType("preonly")
        modes.getPC().setType("python")

        mass, reacts = self._mode_mass, self._set_laplacian(rows, columns)

        def schur(residual: NDArray) -> NDArray[np.float64]:
            result = np.zeros_like(residual)
            if reacts:
                with petsc.vector(rows.comm, residual) as x, petsc.vector(rows.comm, result) as y:
                    self._laplacian.apply(x, y)
            return -(result + residual / mass)

        modes.getPC().setPythonContext(petsc.Action(schur))

    def _set_laplacian(self, rows: PETSc.Mat, columns: PETSc.Mat) -> bool:
        """Set up the modes' Laplacian, unless the reaction is too weak for it to matter."""
        comm, condensation = self.system.comm, self.condensation
        means = condensation.constant != 0
        # The scaled matrix has a diagonal near one, and its lowest eigenvalue is near this floor.
        floor = comm.allreduce(condensation.cellwise.count) ** (-2 / self.system.mesh.topology.dim)
        reaction = condensation.reaction()
        if total(comm, reaction) < 30 * floor * total(comm, means):
            return False
        weighted = columns.copy()
        with petsc.vector(comm, means / np.maximum(reaction, floor)) as weights:
            weighted.diagonalScale(weights)
        laplacian = rows.matMult(weighted)
        # Its coarsest level must not be singular where the boundary fixes no mode.
        petsc.add_diagonal(laplacian, 1e-2 * self._mode_mass, has_room=True)
        laplacian.setNearNullSpace(petsc.span(comm, condensation.mode_size))
        self._laplacian.reset()
        self._laplacian.setOperators(laplacian)
        self._laplacian.setFromOptions()
        return True
