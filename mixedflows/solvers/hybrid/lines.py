"""Line and plane relaxation: the smoother of multigrid on flat cells (after Brandt, 1977).

A pointwise smoother cannot move the multipliers along a stack of flat cells, since each is held by
those above and below it. Here the cells that strongly coupled facets join form a block, which is
solved exactly: a line through the layers, or a plane where the cells are long. That is block
Jacobi, damped by an estimate of the largest eigenvalue. A line's factors have next to no fill.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.pieces import find_pieces
from mixedflows.runtime.parallel import fetch, synchronize
from mixedflows.solvers import flatness, petsc

DISSECTION = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
"""A stack that has been refined many times is a body in 3D. PETSc's own ordering fills it badly."""

OPTIONS: dict[str, object] = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_asm_overlap": 0,
    "mg_levels_pc_asm_type": "basic",
    "mg_levels_sub_pc_type": "cholesky",
    "mg_levels_sub_pc_factor_mat_ordering_type": DISSECTION,
}
"""PETSc's own factorisation is taken. With so many small blocks, MUMPS is six times slower."""


def find_blocks(mesh: Mesh) -> NDArray[np.int32]:
    """Number the blocks, and return that of each local facet. Collective."""
    d = mesh.topology.dim
    aspects = geometry.over_cells(mesh, flatness.aspects, geometry.local(mesh, d))
    facets = np.arange(geometry.local(mesh, d - 1))
    neighbours = geometry.facet_cells(mesh, facets)
    # Each facet's aspect in its two cells, as (facets, 2).
    sides = (geometry.sides(mesh, facets, cells) for cells in neighbours.T)
    seen = np.column_stack([aspects[tuple(side.T)] for side in sides])
    _, blocks = find_pieces(mesh, np.flatnonzero(seen.min(axis=1) < flatness.STRONG))
    # A facet between two blocks goes with the cell in which it is coupled more strongly.
    stronger = neighbours[facets, seen.argmax(axis=1)]
    return synchronize(mesh.topology.index_map(d - 1), blocks[stronger])


def relax_by_blocks(smoother: PETSc.KSP, matrix: PETSc.Mat, blocks: NDArray) -> None:
    """Give a smoother a matrix, and its block diagonal as preconditioner. Collective.

    Args:
        smoother: A level of PETSc's multigrid, which is to read `OPTIONS`.
        matrix: Its matrix.
        blocks: The block of each owned row.
    """
    comm = matrix.comm.tompi4py()
    smoother.setOperators(matrix, _block_diagonal(comm, matrix, blocks))
    # The ranks' borders cut through blocks. As a Schwarz method, each rank can solve whole ones.
    pc = smoother.getPC()
    pc.setType("asm")
    if comm.size > 1:
        pc.setASMLocalSubdomains(1, [_rows_to_solve(comm, matrix, blocks)])


def _block_diagonal(comm: MPI.Intracomm, matrix: PETSc.Mat, blocks: NDArray) -> PETSc.Mat:
    """Copy the entries whose row and column lie in one block."""
    rows = petsc.local_rows(matrix)
    first, end = matrix.getOwnershipRange()
    remote = np.flatnonzero((rows.indices < first) | (rows.indices >= end))
    by_column = blocks.take(rows.indices - first, mode="clip")
    by_column[remote] = fetch(comm, blocks, rows.indices[remote])
    rows.data[by_column != np.repeat(blocks, np.diff(rows.indptr))] = 0
    rows.eliminate_zeros()
    return petsc.matrix(comm, rows.copy())  # The copy lets go of the dropped entries' memory.


def _rows_to_solve(comm: MPI.Intracomm, matrix: PETSc.Mat, blocks: NDArray) -> PETSc.IS:
    """Deal out the blocks in order, which is much that of the ranks. Return this rank's rows."""
    count = 1 + comm.allreduce(blocks.max(initial=0), op=MPI.MAX)
    ranks = (blocks / count * comm.size).astype(int)
    numbers = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    received = comm.alltoall([numbers[ranks == rank] for rank in range(comm.size)])
    return PETSc.IS().createGeneral(np.concatenate(received), MPI.COMM_SELF)
