"""Presets of algebraic multigrid, as PETSc options without a prefix.

Each makes one V-cycle a symmetric operator, so that it can precondition CG.
"""

from functools import cache

from petsc4py import PETSc

SMOOTHER: dict[str, object] = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
"""One sweep of symmetric Gauss-Seidel on each level of PETSc's multigrid."""

GAMG: dict[str, object] = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 500,
    **SMOOTHER,
}
"""Smoothed aggregation (after Vanek, Mandel and Brezina), which every PETSc has."""

BOOMERAMG: dict[str, object] = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_agg_nl": 0,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
    "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
}
"""Classical AMG from hypre, with the sparse coarsening and long-range interpolation that 3D needs
(after De Sterck, Falgout, Nolting and Yang). It takes the constant vector to be smooth."""


@cache
def has_hypre() -> bool:
    """Tell whether this PETSc was built with hypre, and so has BoomerAMG."""
    return bool(PETSc.Sys.hasExternalPackage("hypre"))
