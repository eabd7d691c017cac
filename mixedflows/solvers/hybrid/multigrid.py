"""Multigrid for the multipliers of a hybridised Darcy system, as preconditioner of CG or GMRES.

Where the permeability is smooth, the first coarse space is continuous P1 (after Gopalakrishnan,
2003). Elsewhere algebraic multigrid coarsens the facets themselves. BoomerAMG takes the vector of
ones to be smooth, so it is given the pressure on each facet, and not the scaled multipliers. It
then also follows the strong couplings of anisotropic rock. The smoother is Gauss-Seidel's, or in
layers of flat cells that of `lines`.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import override

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.runtime.parallel import total
from mixedflows.solvers import forecast, petsc
from mixedflows.solvers.amg import BOOMERAMG, GAMG, SMOOTHER, has_hypre
from mixedflows.solvers.hybrid import lines
from mixedflows.solvers.hybrid.hybridisation import Hybridisation
from mixedflows.solvers.iterative import Iterative
from mixedflows.solvers.system import System

ROUGH = 0.1
"""The fraction of rough or flat cells from which linear functions are a poor coarse space."""


class DarcyMultigrid(Iterative[Hybridisation]):
    """The multipliers by multigrid, and any continuous unknown by a factorisation."""

    rtol = 1e-12  # What CG leaves over is a loss of mass, and its digits are cheap.

    def __init__(self, system: System) -> None:
        super().__init__(Hybridisation(system, penalize=False))
        self._multipliers = self.condensation.multipliers
        self._layered = forecast.suits_line_relaxation(system)
        self._smooth = not self._layered and self._multipliers.roughness() < ROUGH
        if has_hypre() and self._multipliers.lowest_order:
            self._smooth = self._smooth and self._multipliers.flatness() < ROUGH
        self._two_levels = self._smooth or self._layered or has_hypre()
        self._has_continuous = bool(total(system.comm, self._multipliers.continuous))

    @override
    def reduced_defaults(self) -> Mapping[str, object]:
        facets: dict[str, object] = {**GAMG, "pc_gamg_aggressive_coarsening": 2}
        if self._two_levels:
            aggregation = {**GAMG, "pc_gamg_threshold": 0} if self._smooth else GAMG
            coarse = BOOMERAMG if has_hypre() else aggregation
            smoother = lines.OPTIONS if self._layered else SMOOTHER
            facets = {**smoother, "pc_type": "mg", **petsc.prefixed("mg_coarse_", coarse)}
            facets["mg_coarse_ksp_type"] = "preonly"
        if self._has_continuous:  # It may be in H(curl), for which AMG is no use.
            factors = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
            facets = petsc.prefixed("fieldsplit_multipliers_", {"ksp_type": "preonly", **facets})
            facets |= petsc.prefixed("fieldsplit_conforming_", {"ksp_type": "preonly", **factors})
        return {"ksp_gmres_restart": 60, **facets}

    @override
    def set_operators(self, matrix: PETSc.Mat, renew: bool) -> None:
        ksp = self.solver
        symmetric = self.is_symmetric()
        if renew:
            ksp.reset()
            ksp.setOperators(matrix)
            self._split(ksp.getPC())
        else:
            ksp.setOperators(matrix, ksp.getOperators()[1])
        ksp.setType("cg" if symmetric else "gmres")
        ksp.setPCSide(PETSc.PC.Side.LEFT if symmetric else PETSc.PC.Side.RIGHT)

    @cached_property
    def _blocks(self) -> NDArray[np.int32]:
        """The block of line relaxation that each multiplier lies in. Collective."""
        return lines.find_blocks(self.system.mesh)[self._multipliers.facets]

    def _split(self, pc: PETSc.PC) -> None:
        comm = self.system.comm
        multipliers = ~self._multipliers.continuous
        prolongation = None
        if self._smooth:
            prolongation = self._multipliers.p1_prolongation()
        elif self._two_levels:
            prolongation = self._multipliers.p0_prolongation()
        pc.setType("none")
        if self._has_continuous:
            rows, others = (petsc.index_set(comm, flags) for flags in (multipliers, ~multipliers))
            pc.setType("fieldsplit")
            pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
            pc.setFieldSplitIS(("multipliers", rows), ("conforming", others))
            pc.setUp()
            pc = pc.getFieldSplitSubKSP()[0].getPC()
            if prolongation is not None:
                columns = petsc.index_set(comm, np.ones(prolongation.getLocalSize()[1], dtype=bool))
                prolongation = prolongation.createSubMatrix(rows, columns)
        matrix = pc.getOperators()[1]
        if prolongation is None:
            matrix.setNearNullSpace(petsc.span(comm, self._multipliers.constant[multipliers]))
        else:
            petsc.normalize(prolongation)
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, prolongation)
            pc.getMGCoarseSolve().setOperators(petsc.regularized(matrix.ptap(prolongation), 1e-12))
            pc.getMGSmoother(1).setOperators(matrix)
            if self._layered:
                lines.relax_by_blocks(pc.getMGSmoother(1), matrix, self._blocks)
        pc.setFromOptions()
