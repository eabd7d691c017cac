"""Whether multigrid or a factorisation will be faster on a condensed system.

MUMPS factorises a matrix with the same graph but one unknown a facet. Its counts of flops and of
fill, times powers of the block size, are those of the true factorisation.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh

from mixedflows.domain import geometry
from mixedflows.runtime.limits import available_memory
from mixedflows.solvers import petsc
from mixedflows.solvers.amg import has_hypre
from mixedflows.solvers.flatness import flat_fraction, is_extruded, is_layered
from mixedflows.solvers.system import System

BREAK_EVEN = 4_000
"""The flops of a Cholesky factorisation, for each entry of the matrix, that multigrid matches."""

NEWTON_DISCOUNT = 1.5
"""Newton's method reuses factors for several steps, which raises that figure by this factor."""

CERTAIN = 30_000
"""From so many cells multigrid has caught up even in a long pipe, and no forecast is made."""

FLAT_FRACTION = 0.25
"""With a pointwise smoother, multigrid stalls if this fraction of the cells are flat."""

MEMORY_FRACTION = 0.5
"""The fraction of the run's memory that the factors may take."""


def suits_boomeramg(system: System) -> bool:
    """Tell whether BoomerAMG is at hand, and has one unknown a facet on cells that are not flat."""
    lowest = _facet_dofs(system) == 1
    return has_hypre() and lowest and flat_fraction(system.mesh) <= FLAT_FRACTION


def suits_line_relaxation(system: System) -> bool:
    """Tell whether the cells lie in flat layers, and multipliers alone are left on the facets.

    With one multiplier a facet, BoomerAMG finds the lines of an extruded mesh itself, and faster.
    """
    if not all(system.hybridizable) or not is_layered(system.mesh):
        return False
    return not (has_hypre() and _facet_dofs(system) == 1 and is_extruded(system.mesh))


def favours_darcy_multigrid(system: System) -> bool:
    """Tell whether multigrid suits the cells, or a factorisation would not fit."""
    block = _facet_dofs(system)
    if (block == 1 and has_hypre()) or flat_fraction(system.mesh) <= FLAT_FRACTION:
        return True
    if suits_line_relaxation(system):
        return True
    return not _fits(system, block, _scalar_factorization(system.mesh)[1])


def favours_stokes_multigrid(system: System) -> bool:
    """Tell whether a factorisation would be slower, or not fit."""
    mesh = system.mesh
    term = system.problem.viscous_term
    stalls = (term is not None and term.steep) or flat_fraction(mesh) > FLAT_FRACTION
    count = mesh.topology.index_map(3).size_global
    if count > CERTAIN and not stalls:
        return True
    block = 3 * _facet_dofs(system)
    flops, factors, entries = _scalar_factorization(mesh)
    if not _fits(system, block, factors):
        return True
    break_even = BREAK_EVEN * (1 if system.linear else NEWTON_DISCOUNT)
    return not stalls and block * flops / entries > break_even


def _facet_dofs(system: System) -> int:
    layout = system.spaces[system.fluxes[0]].dofmap.dof_layout
    return len(layout.entity_dofs(system.mesh.topology.dim - 1, 0))


def _fits(system: System, block: int, factors: float) -> bool:
    """Tell whether factors of so many blocks fit in memory."""
    factor_bytes = 8 * block**2 * factors * (1 if system.linear else 2)  # Cholesky's, or LU's.
    return factor_bytes <= MEMORY_FRACTION * available_memory(system.comm)


def _scalar_factorization(mesh: Mesh) -> tuple[float, float, float]:
    """Factorise a matrix with one unknown a facet: count flops, and entries after and before."""
    layout = mesh.topology.index_map(2)
    facets = geometry.cell_facets(mesh)[: geometry.owned(mesh, 3)]
    numbers = layout.local_to_global(facets.ravel()).astype(PETSc.IntType).reshape(facets.shape)
    size = (layout.size_local, None)
    here = layout.size_local
    # A facet is coupled to itself and to the six others of its two cells.
    nnz = min(7, here), min(6, layout.size_global - here)
    with petsc.temporary(PETSc.Mat().createAIJ((size, size), nnz=nnz, comm=mesh.comm)) as matrix:
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        if len(numbers):
            values = np.tile((5 * np.eye(4) - 1).ravel(), (len(numbers), 1))
            matrix.setValuesRCV(numbers, numbers, values, addv=True)
        matrix.assemble()
        with petsc.temporary(PETSc.PC().create(mesh.comm)) as pc:
            pc.setOperators(matrix)
            pc.setType("cholesky")
            pc.setFactorSolverType("mumps")
            pc.setUp()
            factors = pc.getFactorMatrix()
            stored = factors.getMumpsInfog(20)  # A negative count is in millions.
            flops = factors.getMumpsRinfog(1)
            entries = 7 * layout.size_global
            return flops, max(stored, -1e6 * stored), entries
