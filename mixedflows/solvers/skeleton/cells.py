"""The local problems of static condensation: block Gaussian elimination in each cell.

The stresses go first. Only their mass matrices are inverted for that, and if nothing about them
changes it is done once. Then go the velocity's inner dofs and the pressure.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from mixedflows.exceptions import InputError
from mixedflows.fem.dense import multiply
from mixedflows.fem.tabulated.assembly import CellMatrices
from mixedflows.solvers.system import System

PENALTY = 1e-7
"""What is subtracted from the scaled diagonal of each cell's mean pressure."""

ENTRIES = 120_000
"""Cells are condensed in batches of about so many matrix entries, which stay in the cache."""

type Arrays = dict[int, NDArray[np.float64]]
"""For some unknowns, by number, an array with a vector or a matrix for each cell."""


class CellSystems:
    """The Jacobian of each owned cell, neither scaled nor oriented.

    Once the stresses are gone, a cell's *joint* dofs are the normal velocity's on its facets, the
    tangential velocity's, the inner velocity's and the pressure's, in that order.

    Attributes:
        u: The number of the unknown in H(div).
        u_hat: That of the tangential velocity.
        p: That of the pressure.
        blocks: The matrices, by the numbers of two unknowns.
        normal: How many dofs of the first lie on a cell's facets.
        outer: How many of both do.
        mean: The position of the mean pressure among the joint dofs that are not outer.
    """

    def __init__(self, system: System) -> None:
        velocity = system.problem.facet_velocity
        assert system.tabulated is not None and velocity is not None
        self._form = system.tabulated
        self._linear = system.linear
        self._count = system.cells.count
        unknowns = velocity.normal, velocity.tangential, velocity.pressure
        self.u, self.u_hat, self.p = numbers = tuple(map(system.unknowns.index, unknowns))
        self.blocks = self._form.matrices()

        d = system.cells.dim
        layout = velocity.normal.function_space.dofmap.dof_layout
        whole, tangential, pressure = (system.cells.width(system.spaces[i]) for i in numbers)
        self.normal = normal = (d + 1) * len(layout.entity_dofs(d - 1, 0))
        self.outer = normal + tangential
        self.mean = whole - normal
        self._velocities = whole + tangential
        self._width = whole + tangential + pressure
        self._runs = {  # Of each unknown's own dofs, and where they lie among the joint ones.
            self.u: [
                (slice(normal), slice(normal)),
                (slice(normal, whole), slice(self.outer, self._velocities)),
            ],
            self.u_hat: [(slice(tangential), slice(normal, self.outer))],
            self.p: [(slice(pressure), slice(self._velocities, self._width))],
        }
        self._stresses = [i for i in range(len(system.unknowns)) if i not in numbers]
        self._pivots = self._triangular_order()
        self._constant_stresses = all(set(pair) <= set(numbers) for pair in self._form.changing)
        self._inverses: dict[tuple[int, int], CellMatrices] = {}
        self._viscous: NDArray | None = None

    def assemble(self) -> None:
        """Renew the blocks that depend on the state."""
        self.blocks = self._form.matrices(self.blocks)

    def transpose(self) -> None:
        """Transpose the matrices."""
        self.blocks = {(j, i): b.map(np.matrix_transpose) for (i, j), b in self.blocks.items()}
        self._pivots = [(j, i) for i, j in reversed(self._pivots)]
        self._inverses = {}
        self._viscous = None

    def multiply(self, x: Arrays, rows: list[int] | None = None) -> Arrays:
        """Multiply the vectors of some unknowns by the blocks of some rows, by default of all."""
        products: Arrays = {}
        for (i, j), block in self.blocks.items():
            if j in x and (rows is None or i in rows):
                products[i] = products.get(i, 0) + block.apply(x[j])
        return products

    def join(self, parts: Arrays) -> NDArray[np.float64]:
        """Put the vectors of some unknowns at the joint dofs, and zeros at the others."""
        joint = np.zeros((self._count, self._width))
        for i in parts.keys() & self._runs.keys():
            for own, place in self._runs[i]:
                joint[:, place] = parts[i][:, own]
        return joint

    def condense(self, scale: NDArray) -> Iterator[tuple[slice, NDArray]]:
        """Yield batches of cells, and their Schur complements on the outer dofs.

        Args:
            scale: That of the inner joint dofs. Those where it is zero are left out.
        """
        outer = self.outer
        inner = self._width - self.outer
        if not (self._constant_stresses and self._inverses):
            self._inverses = {key: self.blocks[key].map(np.linalg.inv) for key in self._pivots}
        if not hasattr(self, "_inner"):
            self._inner = np.empty((self._count, inner, inner))
            self._left = np.empty((self._count, outer, inner))
            self._right = np.empty((self._count, inner, outer))
        for cells, matrices in self._without_stresses():
            # Scaled, the pivots are free of units.
            equilibration = scale[cells, :, None] * scale[cells, None, :]
            block = matrices[:, outer:, outer:] * equilibration
            block[:, self.mean, self.mean] -= PENALTY
            inverse = np.multiply(np.linalg.inv(block), equilibration, out=self._inner[cells])
            right = np.matmul(inverse, matrices[:, outer:, :outer], out=self._right[cells])
            self._left[cells] = matrices[:, :outer, outer:]
            yield cells, matrices[:, :outer, :outer] - self._left[cells] @ right

    def forward_elimination(self, loads: Arrays) -> tuple[Arrays, NDArray]:
        """Return what the cells' own loads add to the facets', and the inner dofs' response."""
        stresses = self._solve_stresses(loads, slice(None), CellMatrices.apply)
        joint = -self.join(self.multiply(stresses, [self.u, self.u_hat]))
        inner = multiply(self._inner, (joint + self.join(loads))[:, self.outer :])
        joint[:, : self.outer] -= multiply(self._left, inner)
        joint[:, self.outer :] = 0
        return self._split(joint), inner

    def back_substitution(self, facets: Arrays, loads: Arrays, inner: NDArray) -> Arrays:
        """Return the cells' own dofs, given those on the facets."""
        joint = self.join(facets)
        joint[:, self.outer :] = inner - multiply(self._right, joint[:, : self.outer])
        coupled = self.multiply(self._split(joint), self._stresses)
        right = {i: loads[i] - coupled.get(i, 0) for i in self._stresses}
        joint[:, : self.outer] = 0
        return self._solve_stresses(right, slice(None), CellMatrices.apply) | self._split(joint)

    def _split(self, joint: NDArray) -> Arrays:
        return {i: np.hstack([joint[:, at] for _, at in runs]) for i, runs in self._runs.items()}

    def _triangular_order(self) -> list[tuple[int, int]]:
        """Pair each stress with an equation that holds no other but those before it."""
        pivots: list[tuple[int, int]] = []
        unsolved = set(self._stresses)
        while unsolved:
            held = {i: [j for j in unsolved if (i, j) in self.blocks] for i in self._stresses}
            if not (ready := [(i, columns[0]) for i, columns in held.items() if len(columns) == 1]):
                raise InputError("the equations of the stresses must be block triangular")
            pivots.append(ready[0])
            unsolved.remove(ready[0][1])
        return pivots

    def _solve_stresses(
        self, right: Arrays, cells: slice, times: Callable[[CellMatrices, NDArray], NDArray]
    ) -> Arrays:
        solved: Arrays = {}
        for i, j in self._pivots:
            known = [
                times(self.blocks[i, k][cells], x)
                for k, x in solved.items()
                if (i, k) in self.blocks
            ]
            solved[j] = times(
                self._inverses[i, j][cells], right[i] - sum(known) if known else right[i]
            )
        return solved

    def _without_stresses(self) -> Iterator[tuple[slice, NDArray]]:
        """Yield batches of cells, and their matrices of the joint dofs."""
        size = max(ENTRIES // self._width**2, 1)
        velocities = self._velocities
        stored = self._viscous
        keep = self._viscous is None and self._constant_stresses and not self._linear
        store = np.empty((self._count * keep, velocities, velocities))
        for start in range(0, self._count, size):
            cells = slice(start, min(start + size, self._count))
            matrices = np.zeros((cells.stop - start, self._width, self._width))
            viscous = self._viscous_matrices(cells) if stored is None else stored[cells]
            matrices[:, :velocities, :velocities] = viscous
            if keep:
                store[cells] = viscous
            for (i, j), block in self.blocks.items():
                if i in self._runs and j in self._runs:
                    values = block[cells].dense
                    for rows, at_rows in self._runs[i]:
                        for columns, at_columns in self._runs[j]:
                            matrices[:, at_rows, at_columns] += values[:, rows, columns]
            yield cells, matrices
        self._viscous = store if keep else stored

    def _viscous_matrices(self, cells: slice) -> NDArray[np.float64]:
        """Return what the elimination of the stresses adds to the velocities' matrices."""
        count = cells.stop - cells.start
        velocities = (self.u, self.u_hat)
        right = {}
        for i, j in self._pivots:
            pivot = self.blocks[i, j]
            right[i] = np.zeros((count, pivot[:1].diagonal.shape[1], self._velocities))
            for k in (k for k in velocities if (i, k) in self.blocks):
                values = self.blocks[i, k][cells].dense
                for own, place in self._runs[k]:
                    right[i][:, :, place] = values[:, :, own]
        matrices = np.zeros((count, self._velocities, self._velocities))
        for j, x in self._solve_stresses(right, cells, CellMatrices.__matmul__).items():
            for k in (k for k in velocities if (k, j) in self.blocks):
                product = self.blocks[k, j][cells] @ x
                for own, place in self._runs[k]:
                    matrices[:, place] -= product[:, own]
        return matrices
