"""A hybridised Darcy system solved at a cost linear in its size, by CG or GMRES and GAMG."""

from collections.abc import Mapping
from typing import override

from petsc4py import PETSc

import numpy as np

from mixedflows.parallel import total
from mixedflows.solvers import petsc
from mixedflows.solvers.hybrid.hybridisation import Hybridisation
from mixedflows.solvers.iterative import GAMG, SMOOTHER, Iterative
from mixedflows.solvers.system import System

ROUGH = 0.1
"""The roughness from which linear functions are a poor coarse space for the facets."""


class DarcyMultigrid(Iterative[Hybridisation]):
    """The multipliers by multigrid, and any continuous unknown by a factorisation."""

    rtol = 1e-12  # What CG leaves over is a loss of mass, and its digits are cheap.

    def __init__(self, system: System) -> None:
        super().__init__(Hybridisation(system, penalize=False))
        self._multipliers = self.condensation.multipliers
        self._smooth = self._multipliers.roughness() < ROUGH
        self._has_conforming = bool(total(system.comm, self._multipliers.conforming))

    @override
    def reduced_defaults(self) -> Mapping[str, object]:
        facets: dict[str, object] = {**GAMG}
        if self._smooth:
            coarse = {**GAMG, "pc_gamg_aggressive_coarsening": 0, "pc_gamg_threshold": 0}
            facets = {**SMOOTHER, "pc_type": "mg", **petsc.prefixed("mg_coarse_", coarse)}
            facets["mg_coarse_ksp_type"] = "preonly"
        if self._has_conforming:  # It may be in H(curl), for which GAMG is no use.
            factors = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
            facets = petsc.prefixed("fieldsplit_multipliers_", {"ksp_type": "preonly", **facets})
            facets |= petsc.prefixed("fieldsplit_conforming_", {"ksp_type": "preonly", **factors})
        return {"ksp_gmres_restart": 60, **facets}

    @override
    def set_operators(self, matrix: PETSc.Mat, renew: bool) -> None:
        ksp, symmetric = self.solver, self.is_symmetric()
        if renew:
            ksp.reset()
            ksp.setOperators(matrix)
            self._split(ksp.getPC())
        else:
            ksp.setOperators(matrix, ksp.getOperators()[1])
        ksp.setType("cg" if symmetric else "gmres")
        ksp.setPCSide(PETSc.PC.Side.LEFT if symmetric else PETSc.PC.Side.RIGHT)

    def _split(self, pc: PETSc.PC) -> None:
        comm, multipliers = self.system.comm, ~self._multipliers.conforming
        hats = self._multipliers.hats() if self._smooth else None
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
            matrix.setNearNullSpace(petsc.span(comm, self._multipliers.constant[multipliers]))
        else:
            petsc.normalize(hats)
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, hats)
            pc.getMGCoarseSolve().setOperators(petsc.regularized(matrix.ptap(hats), 1e-12))
            pc.getMGSmoother(1).setOperators(matrix)
        pc.setFromOptions()
