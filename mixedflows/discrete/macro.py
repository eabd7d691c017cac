"""Red (regular) refinement, in 3D after Bey (1995), which remembers each cell's macro cell."""

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, domain_of, record_of
from mixedflows.domain.refinement import partitioner
from mixedflows.runtime.parallel import fetch

type Node = tuple[int, int]
"""The midpoint of two vertices of a cell, or a vertex if they are the same."""


class RedRefinement:
    """The regular refinement of a macro domain, with straight sides.

    `Domain.refine` bisects, which in 3D turns a structured mesh into another pattern. Here the
    split of `box(n, n, n)` is `box(2n, 2n, 2n)`, so results can be compared on the same mesh.

    Attributes:
        macro: The domain that was split.
        refined: The result.
    """

    def __init__(self, macro: Domain) -> None:
        self.macro = macro
        d = macro.dim
        record = record_of(macro)
        # The dofs of P2 number the vertices and the edges' midpoints across the ranks.
        space = fem.functionspace(macro.mesh, ("Lagrange", 2))
        layout = space.dofmap.index_map
        owned = geometry.owned(macro.mesh, d)
        dofs = space.dofmap.list[:owned]
        numbers = layout.local_to_global(dofs.ravel()).reshape(dofs.shape)
        edges = basix.topology(macro.mesh.basix_cell())[1]
        nodes = [(i, i) for i in range(d + 1)] + [(a, b) for a, b in edges]

        self._corners = geometry.corners(macro.mesh, d, slice(owned))
        self._vertices = numbers[:, : d + 1]
        patterns = _patterns(d)
        choice = _inner_diagonals(self._corners) if d == 3 else np.zeros(owned, dtype=int)
        # For each cell, child and vertex of the child: the P2 node there, and the parent's facet
        # that holds the opposite facet.
        children = np.array([[[nodes.index(n) for n in c] for c in p] for p in patterns])[choice]
        sides = np.array([[_parent_facets(c) for c in p] for p in patterns])[choice]
        parents = np.arange(owned)[:, None, None]

        # A row of codes is the cell's tag, then those of its facets. Inner facets take the added 0.
        inherited = np.column_stack([record.codes[:owned], np.zeros(owned, dtype=np.int32)])
        columns = np.pad(1 + sides, ((0, 0), (0, 0), (1, 0)))
        mesh = create_mesh(
            macro.comm,
            numbers[parents, children].reshape(-1, d + 1),
            basix.ufl.element("P", macro.mesh.basix_cell(), 1, shape=(d,)),
            space.tabulate_dof_coordinates()[: layout.size_local, :d],
            partitioner(macro.comm),
        )
        codes = inherited[parents, columns].reshape(-1, d + 2)
        self.refined = domain_of(record.on(mesh, codes, np.repeat(np.arange(owned), 2**d)))
        # Each parent listed its 2^d children in a row.
        self._parents = mesh.topology.original_cell_index // 2**d

    def macro_cells(self, cells: NDArray) -> tuple[NDArray, NDArray]:
        """Return the corners, and the global vertex numbers, of some fine cells' macro cells."""
        parents = self._parents[cells]
        comm = self.macro.comm
        return fetch(comm, self._corners, parents), fetch(comm, self._vertices, parents)

    def sum_children(self, values: NDArray) -> NDArray[np.float64]:
        """Sum values of the owned fine cells into the owned macro cells."""
        comm = self.macro.comm
        parents = self._parents[: len(values)]
        starts = np.cumsum([0, *comm.allgather(len(self._corners))])
        # Each rank holds a range of macro cells, and is sent the values of their children.
        owners = np.searchsorted(starts, parents, side="right") - 1
        sums = np.zeros(len(self._corners))
        for cells, part in comm.alltoall(
            [(parents[owners == r], values[owners == r]) for r in range(comm.size)]
        ):
            np.add.at(sums, cells - starts[comm.rank], part)
        return sums


_DIAGONALS = [((0, 1), (2, 3)), ((0, 2), (1, 3)), ((0, 3), (1, 2))]


def _patterns(d: int) -> list[list[list[Node]]]:
    """List the children of a cell: in 3D, once for each diagonal of its inner octahedron.

    A child sits at each corner. What remains is a triangle, or an octahedron. That is cut into four
    round one diagonal, each child taking one end of each of the other two diagonals.
    """
    corners = [[(min(i, j), max(i, j)) for j in range(d + 1)] for i in range(d + 1)]
    if d == 2:
        return [[*corners, [(0, 1), (0, 2), (1, 2)]]]
    patterns = []
    for axis in _DIAGONALS:
        first, second = (diagonal for diagonal in _DIAGONALS if diagonal != axis)
        patterns.append(corners + [[*axis, p, q] for p in first for q in second])
    return patterns


def _parent_facets(child: list[Node]) -> list[int]:
    """Find the parent's facet that each facet of a child lies in; past the last, if in none."""
    touched = [set().union(*child[:i], *child[i + 1 :]) for i in range(len(child))]
    return [min(set(range(len(child) + 1)) - vertices) for vertices in touched]


def _inner_diagonals(corners: NDArray) -> NDArray:
    """Choose the shortest diagonal, and among equals the one most along (1, 1, 1), as `box` has."""
    vectors = np.stack([corners[:, p].sum(1) - corners[:, q].sum(1) for p, q in _DIAGONALS], axis=1)
    return np.argmin((vectors**2).sum(axis=2) - 1e-6 * vectors.sum(axis=2) ** 2, axis=1)
