"""The compiled rows of a problem and their derivatives, kept from one solve to the next.

On a small mesh UFL takes longer to split and differentiate a form than DOLFINx takes to assemble
it. The kernels that are kept hold no function or mesh: they know their data by its position in the
form that they came from.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import form_cpp_creator
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives

from mixedflows.fem import jit
from mixedflows.solvers.problem import Problem


@dataclass(frozen=True)
class Kernel:
    """A compiled form, with the positions of its coefficients and constants in its source."""

    ufcx_form: Any
    module: Any
    coefficients: list[int]
    constants: list[int]


_kernels: dict[Hashable, dict[Any, Kernel]] = {}


class DerivedForms:
    """Compiled forms that derive from one source, and hold none but its data. Collective.

    Args:
        mesh: That of the integrals.
        problem: The problem that the source belongs to.
        source: The form.
        derive: Makes the forms, by any keys, from the source.
        identity: All but the source that the forms depend on.
    """

    def __init__(
        self,
        mesh: Mesh,
        problem: Problem,
        source: ufl.Form,
        derive: Callable[[ufl.Form], Mapping[Any, ufl.Form]],
        identity: Hashable,
    ) -> None:
        self._mesh = mesh
        self._entity_maps = problem.entity_maps
        source = jit.with_distinct_labels(source)
        self._coefficients = source.coefficients()
        self._constants = source.constants()
        self._subdomains = jit.subdomains(source)
        key = source.signature(), identity
        if not mesh.comm.allreduce(key in _kernels, MPI.LAND):
            forms = derive(source)
            compiled = jit.compile_forms(mesh, list(forms.values()))
            _kernels[key] = dict(zip(forms, map(self._kernel, compiled), strict=True))
        self.kernels = _kernels[key]

    def holds(self, key: Any, data: Sequence[object]) -> bool:
        """Tell whether a form depends on any of some functions or constants."""
        kernel = self.kernels[key]
        own = [self._coefficients[i] for i in kernel.coefficients]
        own += [self._constants[i] for i in kernel.constants]
        return not set(own).isdisjoint(data)

    def bind(self, key: Any, *spaces: fem.FunctionSpace) -> fem.Form:
        """Make a form ready for assembly, with the given spaces of its arguments."""
        kernel = self.kernels[key]
        ffi = kernel.module.ffi
        form = form_cpp_creator(np.float64)(
            int(ffi.cast("uintptr_t", ffi.addressof(kernel.ufcx_form))),
            [space._cpp_object for space in spaces],
            {f"w{k}": self._coefficients[i]._cpp_object for k, i in enumerate(kernel.coefficients)},
            {f"c{k}": self._constants[i]._cpp_object for k, i in enumerate(kernel.constants)},
            self._subdomains,
            [entity_map._cpp_object for entity_map in self._entity_maps],
            self._mesh._cpp_object,
        )
        return fem.Form(form, kernel.ufcx_form)

    def _kernel(self, compiled: fem.forms.CompiledForm) -> Kernel:
        form = compiled.ufl_form
        ufcx = compiled.ufcx_form
        positions = (ufcx.original_coefficient_positions[k] for k in range(ufcx.num_coefficients))
        coefficients = [_position(form.coefficients()[k], self._coefficients) for k in positions]
        constants = [_position(constant, self._constants) for constant in form.constants()]
        return Kernel(ufcx, compiled.module, coefficients, constants)


def operator_kernels(mesh: Mesh, problem: Problem) -> DerivedForms:
    """Compile the operator's rows, by number, and the blocks of its derivative, by pair."""

    def derive(operator: ufl.Form) -> dict[Any, ufl.Form]:
        unknowns = problem.unknowns
        rows = _rows(operator)
        trials = ufl.TrialFunctions(ufl.MixedFunctionSpace(*(u.function_space for u in unknowns)))
        blocks = {
            (i, j): expand_derivatives(ufl.derivative(row, unknown, trials[j]))
            for i, row in rows.items()
            for j, unknown in enumerate(unknowns)
            if unknown in row.coefficients()
        }
        return {**rows, **{key: block for key, block in blocks.items() if not block.empty()}}

    roles = tuple(_position(u, problem.operator.coefficients()) for u in problem.unknowns)
    return DerivedForms(mesh, problem, problem.operator, derive, roles)


def row_kernels(mesh: Mesh, problem: Problem, form: ufl.Form) -> DerivedForms:
    """Compile the rows of a linear form, by number."""
    return DerivedForms(mesh, problem, form, _rows, None)


def _position(item: object, items: Sequence[object]) -> int:
    return next((i for i, other in enumerate(items) if other is item), -1)


def _rows(form: ufl.Form) -> dict[int, ufl.Form]:
    """Split a form by its test functions."""
    rows = ufl.extract_blocks(form)
    return {i: row for i, row in enumerate(rows) if row is not None and not row.empty()}
