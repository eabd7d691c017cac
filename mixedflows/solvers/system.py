"""A problem as algebra: vectors of this rank's owned dofs, block after block."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.fem import forms, jit
from mixedflows.fem.tabulated.assembly import tabulate
from mixedflows.fem.tabulated.tables import CellDofs
from mixedflows.runtime.parallel import first_row, maximum
from mixedflows.solvers.compiled import DerivedForms, operator_kernels, row_kernels
from mixedflows.solvers.ports import Ports
from mixedflows.solvers.problem import Problem


class System:
    """The residual and Jacobian of a problem, and the layout of its vectors.

    Attributes:
        blocks: Where each unknown's owned dofs lie in a vector.
        offsets: Where each unknown starts in a local vector, which holds its ghosts too.
        owned: Where the owned dofs lie in a local vector.
        hybridizable: For each unknown, whether at most two cells share any dof: hybridisation can
            eliminate it.
        fluxes: The numbers of the unknowns in H(div).
        tabulated: The operator, if it is assembled from tables. Otherwise it is compiled.
        changing: The blocks of the Jacobian that depend on the state, by row and column.
        linear: Whether none does.
        ports: The parts of the boundary whose pressure is unknown, if there are any.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem = _with_data_evaluated(problem)
        self.unknowns = list(problem.unknowns)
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
        self.hybridizable = [kind in (ufl.HDiv, ufl.L2) for kind in kinds]

        self.nullspace = self.stack(problem.nullspace)
        self.pressure_mode = self.stack(problem.pressure_mode or problem.cell_mode)

        self.fluxes = [i for i, kind in enumerate(kinds) if kind is ufl.HDiv]
        self._copies = problem.picard.copies if problem.picard else {}
        self.freeze_at_rest(False)

        varying = [*self.unknowns, *self._copies.values(), problem.continuation]
        self.tabulated = None
        if problem.facet_velocity and not problem.subspace:
            self.tabulated = tabulate(problem.operator, self.cells, self.unknowns, varying)
        if self.tabulated:
            self.changing = self.tabulated.changing
        else:
            self.changing = {key for key in self.jacobian if self.kernels.holds(key, varying)}
        self.linear = not self.changing
        self.ports = None
        if problem.ports:
            outflows = np.array([self.stack(port.outflow) for port in problem.ports])
            self.ports = Ports(self.comm, problem.ports, outflows)
        if load := tabulate(problem.load, self.cells):
            self.load = self.sum_cells(load.vectors())
        else:  # Loads change more often, so they have a module of their own.
            self.load = self._assemble(self._rows(row_kernels(self.mesh, problem, problem.load)))

    @cached_property
    def cells(self) -> CellDofs:
        """How the dofs appear in the owned cells."""
        return CellDofs(self.mesh, self.problem.entity_maps)

    @cached_property
    def kernels(self) -> DerivedForms:
        """The compiled operator and Jacobian. Collective."""
        return operator_kernels(self.mesh, self.problem)

    @property
    def jacobian(self) -> list[tuple[int, int]]:
        """The compiled blocks that are not zero, by row and column."""
        return [key for key in self.kernels.kernels if isinstance(key, tuple)]

    @cached_property
    def _operator(self) -> dict[int, fem.Form]:
        return self._rows(self.kernels)

    def _rows(self, rows: DerivedForms) -> dict[int, fem.Form]:
        return {i: rows.bind(i, V) for i, V in enumerate(self.spaces) if i in rows.kernels}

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

    def freeze_at_rest(self, at_rest: bool) -> None:
        """Hold the copies that Picard's steps freeze at zero, or let them follow the state."""
        self._at_rest = at_rest
        self._update_copies()

    def _update_copies(self) -> None:
        for unknown, copy in self._copies.items():
            copy.x.array[:] = 0 if self._at_rest else unknown.x.array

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
            # Pin the dof where the scaled mode is largest, on the first rank that has one.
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

    def scatter_forward(self, vector: NDArray) -> NDArray[np.float64]:
        """Make a local vector, in which each ghost has its owner's value."""
        if self.comm.size == 1:
            return vector
        for scratch, block in zip(self._scratch, self.blocks, strict=True):
            scratch.array[: block.stop - block.start] = vector[block]
            scratch.scatter_forward()
        return np.concatenate([scratch.array for scratch in self._scratch])

    def scatter_reverse(self, local: NDArray) -> NDArray[np.float64]:
        """Sum the ranks' local vectors into the owned dofs."""
        if self.comm.size == 1:
            return local
        for scratch, (start, stop) in zip(self._scratch, pairwise(self.offsets), strict=True):
            scratch.array[:] = local[start:stop]
            scratch.scatter_reverse(la.InsertMode.add)
        return np.concatenate([scratch.array for scratch in self._scratch])[self.owned]

    def sum_cells(self, vectors: Mapping[int, NDArray]) -> NDArray[np.float64]:
        """Sum the cells' vectors of some unknowns, given by number, into the owned dofs."""
        local = np.zeros(self.offsets[-1])
        for i, values in vectors.items():
            local[self.offsets[i] : self.offsets[i + 1]] = self.cells.sum(self.spaces[i], values)
        return self.scatter_reverse(local)

    def residual(self) -> NDArray[np.float64]:
        """Assemble the operator less the load, at the present state."""
        if self.tabulated:
            residual = self.sum_cells(self.tabulated.vectors()) - self.load
        else:
            residual = self._assemble(self._operator) - self.load
        return self.ports.complete(residual, self.state) if self.ports else residual

    def with_ports_of(self, other: Problem) -> AbstractContextManager[None]:
        """Give the ports, in a `with` block, the pressures of a like problem's solution."""
        return self.ports.held(other.ports) if self.ports else nullcontext()

    def _assemble(self, rows: Mapping[int, fem.Form]) -> NDArray[np.float64]:
        arrays = {}
        for i, form in rows.items():
            vector = fem.assemble_vector(form)
            vector.scatter_reverse(la.InsertMode.add)
            arrays[self.unknowns[i]] = vector.array
        return self.stack(arrays)


def _with_data_evaluated(problem: Problem) -> Problem:
    """Replace a problem's `shared_data` by their values at the quadrature points. Collective."""
    mesh = problem.unknowns[0].function_space.mesh
    for formula, measure in problem.shared_data:
        if isinstance(formula, fem.Function) or not forms.varies(formula):
            continue
        space = forms.quadrature_space(mesh, measure, formula.ufl_shape)
        compiled = jit.compile_expression(mesh, formula, space.element.interpolation_points)
        cells = np.arange(geometry.owned(mesh, mesh.topology.dim), dtype=np.int32)
        values = {formula: forms.from_cell_values(space, compiled.eval(mesh, cells))}
        operator, load = (
            ufl.Form([_replaced(integral, measure, values) for integral in form.integrals()])
            for form in (problem.operator, problem.load)
        )
        problem = replace(problem, operator=operator, load=load)
    return problem


def _replaced(integral: ufl.Integral, measure: ufl.Measure, values: dict) -> ufl.Integral:
    if integral.integral_type() != "cell" or integral.metadata() != measure.metadata():
        return integral
    return integral.reconstruct(ufl.replace(integral.integrand(), values))
