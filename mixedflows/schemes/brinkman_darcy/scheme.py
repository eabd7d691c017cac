"""The vorticity-based mixed method for Brinkman-Darcy flow (Alvarez, Gatica and Ruiz-Baier).

The unknown m = viscosity * vorticity lives on the Brinkman regions B alone. To the terms of
`discrete.porous` it adds

    (curl m, v)_B    and the equation    (u, curl z)_B - (m / viscosity, z)_B = 0
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import override

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh
from numpy.typing import NDArray
from ufl import curl, div, dot, grad, inner

from mixedflows.conditions import Condition, Flux, Pressure
from mixedflows.discrete.multiplier import CoarseMultiplier
from mixedflows.discrete.porous import Porous
from mixedflows.discrete.scheme import size
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, record_of
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError
from mixedflows.fem import forms, jit
from mixedflows.fem.forms import Expr, square
from mixedflows.models.base import Exact
from mixedflows.models.brinkman_darcy import BrinkmanDarcy
from mixedflows.models.registry import scheme
from mixedflows.runtime.parallel import total
from mixedflows.solvers.problem import Options, Problem, Statistics


@scheme(BrinkmanDarcy)
class CoupledScheme(Porous[BrinkmanDarcy]):
    """One Raviart-Thomas space for both flows, which keeps u.n continuous on every facet.

    Attributes:
        inside: Flags the local Brinkman cells.
        chi: The same as a function.
        interface: The owned facets between a Brinkman and a Darcy cell.
        interface_sides: The same as (cell, local facet) rows: from the Brinkman side, and from
            the Darcy side.
    """

    def __init__(
        self, model: BrinkmanDarcy, domain: Domain, degree: int, method: str | None
    ) -> None:
        super().__init__(model, domain, degree, method, model.viscosity, model.permeability)
        mesh = self.mesh
        d = self.dim
        self.inside = record_of(self.domain).regions.mask(model.brinkman)
        self.chi = self.data.from_cells(self.inside)
        cells = np.flatnonzero(self.inside).astype(np.int32)
        submesh, entity_map, *_ = create_submesh(mesh, d, cells)
        self.entity_maps.append(entity_map)
        numbers = np.arange(len(cells), dtype=np.int32)
        self._cells = entity_map.sub_topology_to_topology(numbers, False)
        self._dx = forms.on_cells(mesh, 1, cells[cells < geometry.owned(mesh, d)])
        space = fem.functionspace(submesh, ("N1curl" if d == 3 else "Lagrange", degree + 1))
        self.m = fem.Function(space, name="vorticity")
        self.unknowns.append(self.m)

        neighbours = geometry.facet_cells(mesh, np.arange(geometry.owned(mesh, d - 1)))
        # A boundary facet lists its one cell twice, and so never counts exactly one.
        self.interface = np.flatnonzero(self.inside[neighbours].sum(axis=1) == 1).astype(np.int32)
        first, second = neighbours[self.interface].T
        self.interface_sides = [
            geometry.sides(
                mesh, self.interface, np.where(self.inside[first] == side, first, second)
            )
            for side in (True, False)
        ]

    @cached_property
    def boundary_vorticity(self) -> Expr:
        """The datum w0."""
        return self.data("vorticity", self.model.vorticity, self.dim - 2)

    @cached_property
    def rim(self) -> NDArray[np.int32]:
        """The owned facets around the Brinkman regions, as (cell, local facet) rows."""
        outer = np.concatenate([patch.sides for patch in self.patches])
        return np.concatenate([self.interface_sides[0], outer[self.inside[outer[:, 0]]]])

    @cached_property
    def rim_dofs(self) -> NDArray:
        """The dofs of m on those facets."""
        # Renumber the cells from the mesh to the submesh.
        position = np.zeros(len(self.inside), dtype=int)
        position[self._cells] = np.arange(len(self._cells))
        sides = np.column_stack([position[self.rim[:, 0]], self.rim[:, 1]])
        return forms.facet_dofs(self.m.function_space, sides)

    @override
    def impose_dirichlet_data(self) -> None:
        """Also interpolate the vorticity's datum around the Brinkman regions."""
        super().impose_dirichlet_data()
        space = self.m.function_space
        dofs = self.rim_dofs
        datum = self.nu * self.boundary_vorticity
        points = space.element.interpolation_points
        # Interpolating the expression itself would evaluate it on the wrong mesh's cells.
        values = jit.compile_expression(self.mesh, datum, points).eval(self.mesh, self._cells)
        given = fem.Function(space)
        given.interpolate(lambda x: values.reshape(-1, space.value_size).T)
        given.x.scatter_forward()
        self.m.x.array[dofs] = given.x.array[dofs]

    def vorticity_terms(self, v: Expr, z: Expr) -> ufl.Form:
        """(curl m, v)_B + (u, curl z)_B - (m / viscosity, z)_B."""
        dx = self._dx(degree=forms.quadrature(2 * self.degree + 2, self.nu))
        coupling = inner(curl(self.m), v) + inner(self.velocity, curl(z))
        return (coupling - inner(self.m, z) / self.nu) * dx

    def equations(self, v: Expr, q: Expr, z: Expr) -> Problem:
        """State the equations, given the test functions of the velocity, pressure and vorticity."""
        return Problem(
            unknowns=self.unknowns,
            operator=self.drag_term(v) + self.divergence_terms(v, q) + self.vorticity_terms(v, z),
            load=self.load(v, q),
            fixed={self.u: self.flux_dofs, self.m: self.rim_dofs},
            nullspace={self.p: np.ones_like(self.p.x.array)} if self.closed else {},
            entity_maps=self.entity_maps,
        )

    @override
    def problem(self) -> Problem:
        return self.equations(*self.tests())

    @override
    def solve(self, options: Options) -> Statistics:
        self.prepare()
        statistics = super().solve(options)
        if self.closed:
            self.lower_pressure(float(self.brinkman_mean(self.p)))
        return statistics

    def lower_pressure(self, amount: float) -> None:
        """Change the level of the pressure."""
        self.p.x.array[:] -= amount

    @property
    @override
    def _level_region(self) -> Key | tuple[Key, ...]:
        return self.model.brinkman

    def brinkman_mean(self, value: Expr) -> fem.Constant:
        """Average a scalar over the Brinkman regions."""
        dx = self._dx(degree=self.fine)
        integral, volume = self.integrate(integral=value * dx, volume=1 * dx).values()
        return forms.constant(self.mesh, integral / volume)

    # What follows from the solution.

    @cached_property
    def scaled_vorticity(self) -> fem.Function:
        """The unknown m, continued by zero. On the whole mesh, any form can hold it safely."""
        degree = self.degree + 1
        shape = self.m.ufl_shape
        broken = forms.interpolate(
            forms.dg_space(self.m.function_space.mesh, degree, shape), self.m
        )
        part = forms.cell_values(broken)
        values = np.zeros((len(self.inside), *part.shape[1:]))
        values[self._cells] = part
        return forms.from_cell_values(forms.dg_space(self.mesh, degree, shape), values)

    @property
    def vorticity(self) -> Expr:
        """The vorticity, continued by zero."""
        return self.scaled_vorticity / self.nu

    @property
    def pressure_gradient(self) -> Expr:
        """The discrete pressure gradient: r = f - alpha u - curl m."""
        return self.force - self.alpha * self.velocity - curl(self.scaled_vorticity)

    def interface_pressure(self) -> fem.Function:
        """Recover lambda, in P_k on each facet, from <v.n, lambda> = (r, v)_B + (p, div v)_B."""
        sides = self.interface_sides[0]
        dx = self._dx(degree=self.fine)
        carrier = self.with_normal_trace(
            lambda v: (inner(self.pressure_gradient, v) + self.p * div(v)) * dx, sides
        )
        surface, entity_map, *_ = create_submesh(self.mesh, self.dim - 1, self.interface)
        legendre = basix.ufl.element(
            "DG", surface.basix_cell(), self.degree, basix.LagrangeVariant.legendre
        )
        ds = forms.on_sides(self.mesh, 1, sides)(degree=2 * self.degree)
        trace = forms.solve_diagonal(
            self.mesh,
            fem.functionspace(surface, legendre),
            lambda value, xi: value * xi * ds,
            lambda xi: dot(carrier, self.n) * xi * ds,
            entity_maps=[entity_map],
        )
        return forms.interpolate(forms.dg_space(surface, self.degree), trace)

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        fields = {
            "velocity": lambda: self.u,
            "pressure": lambda: self.p,
            "vorticity": self.field(self.vorticity, self.degree + 1),
        }
        if total(self.mesh.comm, np.array(len(self.interface))):
            fields["interface_pressure"] = self.interface_pressure
        return fields

    @override
    def facets(self, part: Key | tuple[Key, ...]) -> NDArray[np.int32]:
        if part == "interface" and part not in self.domain.parts:
            return self.interface
        return super().facets(part)

    @override
    def flux_order(self) -> NDArray:
        """Put all Brinkman cells before all Darcy cells, and each kind in the usual order."""
        beyond_labels = 2.0**32
        usual = np.minimum(super().flux_order(), beyond_labels)
        return np.where(self.inside, usual, usual + 2 * beyond_labels)

    @override
    def manufacture(self, exact: Exact) -> Mapping[str | type[Condition], Expr]:
        u, p = self.exact(exact)
        return {
            "force": self.alpha * u + self.chi * curl(self.nu * curl(u)) + grad(p),
            "vorticity": curl(u),
            Pressure: p,
            Flux: dot(u, self.n),
        }

    def energy_squared(self, u: Expr, m: Expr) -> ufl.Form:
        """(alpha u, u) + (m / viscosity, m)_B + (curl m / alpha, curl m)_B."""
        viscous = square(m) / self.nu + inner(self.mobility * curl(m), curl(m))
        return (inner(self.alpha * u, u) + self.chi * viscous) * self.dx(self.fine)

    @override
    def energy(self) -> float:
        return self.norms(energy=self.energy_squared(self.velocity, self.scaled_vorticity))[
            "energy"
        ]

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        u, p = self.exact(exact)
        if self.closed:
            p = p - self.brinkman_mean(p)
        dx = self.dx(self.fine)
        error = u - self.velocity
        w = curl(u) - self.vorticity
        velocity = square(error) + div(error) ** 2
        pressure = (p - self.p) ** 2
        found = self.norms(
            velocity_brinkman=self.chi * velocity * dx,
            velocity_darcy=(1 - self.chi) * velocity * dx,
            vorticity=self.chi * (square(w) + square(curl(w))) * dx,
            pressure_brinkman=self.chi * pressure * dx,
            pressure_darcy=(1 - self.chi) * pressure * dx,
            energy=self.energy_squared(error, self.nu * w),
        )
        for name in "velocity", "pressure":
            found[name] = float(np.hypot(found[f"{name}_brinkman"], found[f"{name}_darcy"]))
        parts = found["velocity"], found["vorticity"], found["pressure"]
        return {**found, "total": float(np.linalg.norm(parts))}


@scheme(BrinkmanDarcy, "multiplier")
class MortarScheme(CoupledScheme):
    """Alvarez, Gatica and Ruiz-Baier (2017): u.n may jump, and the interface pressure joins it.

    The velocity is u + chi j, where j has only the Raviart-Thomas dofs of the interface. That is
    the same as one space for each side.
    """

    supports_periodic = False

    def __init__(
        self, model: BrinkmanDarcy, domain: Domain, degree: int, method: str | None
    ) -> None:
        super().__init__(model, domain, degree, method)
        if not total(self.mesh.comm, np.array(len(self.interface))):
            raise InputError("the multiplier method needs both a Brinkman and a Darcy region")
        assert self.split is not None
        self.jump = fem.Function(self.u.function_space.clone(), name="jump")
        self._jump_dofs = forms.facet_dofs(self.jump.function_space, self.interface_sides[0])
        self.multiplier = CoarseMultiplier(self.split, self.interface, degree + 1)
        self.unknowns += [self.jump, self.multiplier.function]
        self.entity_maps.append(self.multiplier.entity_map)

    @property
    @override
    def velocity(self) -> Expr:
        return self.u + self.chi * self.jump

    @property
    @override
    def dofs(self) -> int:
        owned = self._jump_dofs < self.jump.function_space.dofmap.index_map.size_local
        doubled = int(total(self.mesh.comm, owned))
        return size(self.u) + size(self.p) + size(self.m) + doubled + self.multiplier.dofs

    @override
    def problem(self) -> Problem:
        v, q, z, j, xi = self.tests()
        problem = self.equations(v + self.chi * j, q, z)
        trace = self.multiplier.function
        ds = forms.on_sides(self.mesh, 0, self.interface_sides[0])(degree=2 * self.degree + 1)
        idle = np.setdiff1d(np.arange(len(self.jump.x.array)), self._jump_dofs)
        return replace(
            problem,
            operator=problem.operator + (trace * dot(j, self.n) + dot(self.jump, self.n) * xi) * ds,
            fixed={**problem.fixed, self.jump: idle},
            subspace=(trace, self.multiplier.basis),
        )

    @override
    def lower_pressure(self, amount: float) -> None:
        super().lower_pressure(amount)
        self.multiplier.function.x.array[:] -= amount

    @override
    def interface_pressure(self) -> fem.Function:
        return self.multiplier.function

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        return {**super().fields(), "velocity": self.field(self.velocity, self.degree + 1)}
