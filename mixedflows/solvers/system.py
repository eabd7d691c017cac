"""A problem as algebra: vectors of this rank's owned dofs, block after block."""

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.forms import CompiledForm
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives

from mixedflows.fem import jit
from mixedflows.parallel import first_row, maximum
from mixedflows.solvers.problem import Problem


class System:
    """The compiled residual and Jacobian of a problem, and the layout of its vectors.

    Attributes:
        blocks: Where each unknown's owned dofs lie in a vector.
        offsets: Where each unknown starts in a local vector, which holds its ghosts too.
        owned: Where the owned dofs lie in a local vector.
        breakable: For each unknown, whether at most two cells share any dof: hybridisation can
            eliminate it.
        divergences: The form (div v, 1) of each unknown in H(div).
        mode_weight: The problem's own, by row.
        jacobian: The compiled blocks that are not zero, by row and column.
        changing: Those blocks that depend on the state.
        linear: Whether none does.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.unknowns = problem, list(problem.unknowns)
        self.spaces = [unknown.function_space for unknown in self.unknowns]
        self.mesh = self.spaces[0].mesh
        self.comm = self.mesh.comm
        sizes = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in self.spaces]
        ends = np.cumsum([0, *sizes]).tolist()
        self.blocks = [slice(*pair) for pair in pairwise(ends)]
        self.size = ends[-1]
        self.global_size = self.comm.allreduce(self.size)
        self.offsets = np.cumsum([0, *(len(u.x.array) for u in self.unknowns)]).tolist()
        self.owned = np.concatenate(
            [np.arange(o, o + n, dtype=np.int32) for n, o in zip(sizes, self.offsets, strict=False)]
        )
        kinds = [
            V.ufl_element().sobolev_space if V.mesh is self.mesh else None for V in self.spaces
        ]
        self.breakable = [kind in (ufl.HDiv, ufl.L2) for kind in kinds]

        self.nullspace = self.stack(problem.nullspace)
        self.pressure_mode = self.stack(problem.pressure_mode or problem.cell_mode)

        operator, load = _rows(problem.operator), _rows(problem.load)
        trials = ufl.TrialFunctions(ufl.MixedFunctionSpace(*self.spaces))
        derivatives = {
            (i, j): expand_derivatives(ufl.derivative(row, unknown, trials[j]))
            for i, row in operator.items()
            for j, unknown in enumerate(self.unknowns)
            if unknown in row.coefficients()
        }
        jacobian = {key: form for key, form in derivatives.items() if not form.empty()}
        self._copies = problem.picard.copies if problem.picard else {}
        self._update_copies()
        changing = {*self.unknowns, *self._copies.values(), problem.continuation}
        self.changing = {
            key
            for key, form in jacobian.items()
            if not changing.isdisjoint((*form.coefficients(), *form.constants()))
        }
        self.linear = not self.changing

        tests = ufl.TestFunctions(ufl.MixedFunctionSpace(*self.spaces))
        divergences = {i: ufl.div(v) * ufl.dx for i, v in enumerate(tests) if kinds[i] is ufl.HDiv}
        weight = {} if problem.mode_weight is None else _rows(problem.mode_weight)
        rows, self.jacobian, self.divergences, self.mode_weight = self._compile(
            operator, jacobian, divergences, weight
        )
        self._operator = {i: self.bind(row) for i, row in rows.items()}
        [rows] = self._compile(load)  # Loads change more often, so they have a module of their own.
        self.load = self._assemble({i: self.bind(row) for i, row in rows.items()})

    def _compile(self, *groups: Mapping[Any, ufl.Form]) -> list[dict[Any, CompiledForm]]:
        compiled = iter(jit.compile_forms(self.mesh, [f for g in groups for f in g.values()]))
        return [{key: next(compiled) for key in group} for group in groups]

    def bind(self, form: CompiledForm) -> fem.Form:
        """Make a compiled form ready for assembly."""
        return jit.bind(self.mesh, form, self.problem.entity_maps)

    @property
    def state(self) -> NDArray[np.float64]:
        """The values of the unknowns."""
        return self.stack({unknown: unknown.x.array for unknown in self.unknowns})

    @state.setter
    def state(self, values: NDArray) -> None:
        for unknown, block in zip(self.unknowns, self.blocks, strict=True):
            unknown.x.array[: block.stop - block.start] = values[block]
            unknown.x.scatter_forward()
        self._update_copies()

    def _update_copies(self) -> None:
        for unknown, copy in self._copies.items():
            copy.x.array[:] = unknown.x.array

    @property
    def fixed(self) -> NDArray[np.bool_]:
        """Flags the dofs that keep their values."""
        fixed = self.problem.fixed
        flags = {u: np.bincount(dofs, minlength=u.x.array.size) for u, dofs in fixed.items()}
        return self.stack(flags) > 0

    def scaling(self, weights: NDArray, fixed: NDArray[np.bool_], *, pin: bool) -> NDArray:
        """Return weights^(-1/2), but zero at fixed dofs and, with `pin`, one of the nullspace."""
        fixed = fixed.copy()
        if pin and self.problem.nullspace:
            size = np.abs(self.nullspace) * np.sqrt(weights) * ~fixed
            best = np.flatnonzero(size == maximum(self.comm, size))[:1]
            if first_row(self.comm, np.full(len(best), self.comm.rank)) == self.comm.rank:
                fixed[best] = True
        return np.where(fixed, 0, 1 / np.sqrt(np.where(weights > 0, weights, 1)))

    def stack(self, arrays: Mapping[fem.Function, NDArray]) -> NDArray[np.float64]:
        """Join local arrays of some unknowns into one vector, with zeros for the others."""
        vector = np.zeros(self.size)
        for unknown, array in arrays.items():
            block = self.blocks[self.unknowns.index(unknown)]
            vector[block] = array[: block.stop - block.start]
        return vector

    @cached_property
    def _scratch(self) -> list[la.Vector]:
        return [la.vector(V.dofmap.index_map, V.dofmap.index_map_bs) for V in self.spaces]

    def spread(self, vector: NDArray) -> NDArray[np.float64]:
        """Make a local vector, in which each ghost has its owner's value."""
        if self.comm.size == 1:
            return vector
        for scratch, block in zip(self._scratch, self.blocks, strict=True):
            scratch.array[: block.stop - block.start] = vector[block]
            scratch.scatter_forward()
        return np.concatenate([scratch.array for scratch in self._scratch])

    def collect(self, local: NDArray) -> NDArray[np.float64]:
        """Sum the ranks' local vectors into the owned dofs."""
        if self.comm.size == 1:
            return local
        for scratch, (start, stop) in zip(self._scratch, pairwise(self.offsets), strict=True):
            scratch.array[:] = local[start:stop]
            scratch.scatter_reverse(la.InsertMode.add)
        return np.concatenate([scratch.array for scratch in self._scratch])[self.owned]

    def residual(self) -> NDArray[np.float64]:
        """Assemble the operator less the load, at the present state."""
        return self._assemble(self._operator) - self.load

    def _assemble(self, rows: Mapping[int, fem.Form]) -> NDArray[np.float64]:
        arrays = {}
        for i, form in rows.items():
            vector = fem.assemble_vector(form)
            vector.scatter_reverse(la.InsertMode.add)
            arrays[self.unknowns[i]] = vector.array
        return self.stack(arrays)


def _rows(form: ufl.Form) -> dict[int, ufl.Form]:
    """Split a form by its test functions."""
    rows = ufl.extract_blocks(form)
    return {i: row for i, row in enumerate(rows) if row is not None and not row.empty()}
