"""Whether multigrid or a factorisation will be faster on a condensed Stokes system in 3D."""

import os
from itertools import combinations

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh

from mixedflows.domain import geometry
from mixedflows.parallel import total
from mixedflows.solvers import petsc
from mixedflows.solvers.system import System

BREAK_EVEN = 4_000
"""The flops of a Cholesky factorisation, for each entry of the matrix, that multigrid matches."""

NEWTON_DISCOUNT = 1.5
"""Newton's method reuses factors for several steps, which raises that figure by this factor."""

CERTAIN = 30_000
"""From so many cells multigrid has caught up even in a long pipe, and no forecast is made."""

FLAT, FLAT_SHARE = 7, 0.25
"""Multigrid stalls if this share of the cells are so many times longer than they are high."""

MEMORY_SHARE = 0.5
"""The share of the machines' memory that the factors may take."""


def favours_multigrid(system: System) -> bool:
    """Tell whether a factorisation would be slower, or not fit."""
    mesh, comm = system.mesh, system.comm
    flat, count = _flat_share(mesh) > FLAT_SHARE, mesh.topology.index_map(3).size_global
    if count > CERTAIN and not flat:
        return True
    block = 3 * len(system.spaces[system.fluxes[0]].dofmap.dof_layout.entity_dofs(2, 0))
    flops, factors, entries = _scalar_factorization(mesh)
    if 8 * block**2 * factors * (1 if system.linear else 2) > MEMORY_SHARE * _memory(comm):
        return True
    return not flat and block * flops / entries > BREAK_EVEN * (
        1 if system.linear else NEWTON_DISCOUNT
    )


def _scalar_factorization(mesh: Mesh) -> tuple[float, float, float]:
    """Factorise a matrix with one unknown a facet: count flops, and entries after and before."""
    layout, facets = (
        mesh.topology.index_map(2),
        geometry.cell_facets(mesh)[: geometry.owned(mesh, 3)],
    )
    numbers = layout.local_to_global(facets.ravel()).astype(PETSc.IntType).reshape(facets.shape)
    size, here = (layout.size_local, None), layout.size_local
    rooms = min(7, here), min(6, layout.size_global - here)
    with petsc.temporary(PETSc.Mat().createAIJ((size, size), nnz=rooms, comm=mesh.comm)) as matrix:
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
            flops, entries = factors.getMumpsRinfog(1), 7 * layout.size_global
            return flops, max(stored, -1e6 * stored), entries


def _flat_share(mesh: Mesh) -> float:
    corners = geometry.corners(mesh, 3, slice(geometry.owned(mesh, 3)))
    edges = [
        np.linalg.norm(corners[:, i] - corners[:, j], axis=1) for i, j in combinations(range(4), 2)
    ]
    areas = [geometry.volumes(corners[:, side]) for side in combinations(range(4), 3)]
    heights = 3 * geometry.volumes(corners) / np.max(areas, axis=0)
    return total(mesh.comm, np.max(edges, axis=0) > FLAT * heights) / mesh.comm.allreduce(
        len(heights)
    )


def _memory(comm: MPI.Intracomm) -> float:
    """Return the bytes of memory on all the machines that the ranks run on."""
    machine = MPI.Get_processor_name(), os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return sum(dict(comm.allgather(machine)).values())
