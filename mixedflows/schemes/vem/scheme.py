"""The mixed virtual element method of Munar and Sequeira, for nonlinear Brinkman flow."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.conditions import STRESS, VELOCITY
from mixedflows.data.patches import Patch
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.dense import multiply
from mixedflows.fem.forms import Expr
from mixedflows.models.nonlinear_brinkman import NonlinearBrinkman
from mixedflows.models.registry import scheme
from mixedflows.polygons.mesh import PolygonMesh, triangulation_of
from mixedflows.runtime.parallel import total
from mixedflows.schemes.pseudostress.gradient import MONOTONICITY_ADVICE, GradientScheme
from mixedflows.schemes.vem import postprocessing
from mixedflows.schemes.vem.condensed import EdgeFactorised
from mixedflows.schemes.vem.equations import Equations
from mixedflows.schemes.vem.law import ProjectedLaw
from mixedflows.schemes.vem.local import dimension
from mixedflows.schemes.vem.spaces import Spaces
from mixedflows.schemes.vem.system import HybridSystem
from mixedflows.solvers.driver import SystemSolver
from mixedflows.solvers.problem import Options, Problem, Statistics

REFITS = 4
"""How often, at most, the stabilisation is fitted to a solution's viscosity."""


@scheme(NonlinearBrinkman, None, "augmented", mesh=PolygonMesh)
class VirtualScheme(GradientScheme):
    """The scheme on polygons. Its polynomial fields are functions on their triangulation.

    Attributes:
        sigma: Stands in for the virtual pseudostress. It is the polynomial of degree k + 1 that
            has the same divergence and is nearest to the projection.
        projection: P sigma.
        diameter: That of each polygon.
        stabilization: S(sigma, sigma) in each polygon, over its area.
        stiffness: The c of each polygon, which the scheme divides S by.
    """

    def __init__(
        self, model: NonlinearBrinkman, mesh: PolygonMesh, degree: int, method: str | None
    ) -> None:
        super().__init__(model, mesh.triangulation, degree, method)
        self.marked_mesh = mesh
        self._cut = triangulation_of(mesh)
        self.sigma, self.projection = (self._function(degree + i, (2, 2)) for i in (1, 0))
        self.unknowns = []  # They are no DOLFINx functions.
        if self._prescribing(STRESS, VELOCITY):
            raise InputError(
                "virtual elements take no Pressure; Outlet gives the normal stress, as the vector "
                "-p n, and leaves the tangential velocity free"
            )

    @override
    def _why_no_goals(self) -> str:
        return (
            "a goal needs simplices, as virtual elements state no forms to take an adjoint of; "
            "pass the mesh's .triangulation"
        )

    @override
    def problem(self) -> Problem:
        raise InputError("virtual elements are assembled cell by cell, and state no UFL problem")

    @cached_property
    def spaces(self) -> Spaces:
        """The local spaces."""
        return Spaces(self._cut, self.degree)

    @property
    @override
    def dofs(self) -> int:
        polygons = self._cut.polygons
        k = self.degree
        interior = 3 * dimension(k) + 2 * (dimension(k) - 1 + dimension(k - 1))
        return 2 * (k + 1) * len(polygons.leading) + interior * len(polygons) + int(self.closed)

    @property
    @override
    def fine(self) -> int:
        return super().fine + 2  # A triangle may span a whole polygon.

    @override
    def solve(self, options: Options) -> Statistics:
        if options.solver == "iterative":
            raise InputError("virtual elements have no iterative solver; use solver='direct'")
        self.prepare()
        law = ProjectedLaw(self, self.spaces)
        statistics = Statistics()

        def run() -> None:
            with SystemSolver(
                system,
                [EdgeFactorised],
                options,
                self.laws.continuation,
                MONOTONICITY_ADVICE,
                statistics,
            ) as solver:
                solver.solve()

        with np.errstate(invalid="ignore", over="ignore"):  # The solver reports what is not finite.
            system = HybridSystem(self, self.spaces, law)
            run()  # With the law linearised about the first guess, on which nothing else depends.
            if callable(self.model.viscosity):
                system.law = law
                run()
                for _ in range(REFITS):
                    if not system.restabilize():
                        break
                    run()
        self._recover(system)
        return statistics

    def _recover(self, system: HybridSystem) -> None:
        """Set the fields from the solved system, with a mean pressure of zero if that is free."""
        spaces = self.spaces
        equations = system.equations
        # The null vector picks each cell's mean pressure out of the state.
        areas = np.repeat(spaces.cut.polygons.areas[spaces.cut.owned], spaces.cell_size)
        pressures = (system.nullspace * system.state)[: len(areas)]
        level = total(system.comm, areas * pressures) / self.domain.measure()
        self._x = x = spaces.local(system.state - level * system.nullspace)
        t = system.t(x)
        stress = system.law.stress(t)
        self._u = list(map(Equations.u, equations, x))
        self._projection = list(map(Equations.projection, equations, x, stress))
        self._divergence = list(map(Equations.divergence, equations, x))
        self._edge_integrals = list(map(Equations.edge_integrals, equations, x, stress))
        self.diameter = self._by_polygon(batch.diameter for batch in spaces)
        self.stabilization = self._by_polygon(map(Equations.stabilization, equations, x))
        self.stiffness = self._by_polygon(e.stiffness for e in equations)
        spaces.fill(self.t, t)
        spaces.fill(self.u, self._u)
        spaces.fill(self.projection, self._projection)
        spaces.fill(self.sigma, self._postprocessed(weight=0))

    def _function(self, degree: int, shape: tuple[int, ...]) -> fem.Function:
        return fem.Function(forms.dg_space(self.mesh, degree, shape))

    def _by_polygon(self, values: Iterable[NDArray]) -> fem.Function:
        return self.spaces.fill(self._function(0, ()), values)

    def _postprocessed(self, weight: float) -> Iterable[NDArray]:
        for data in zip(self.spaces, self._projection, self._divergence, strict=True):
            yield postprocessing.pseudostress(*data, weight)

    def _postprocessed_velocity(self) -> fem.Function:
        gradients = (multiply(b.gradient(), x) for b, x in zip(self.spaces, self._x, strict=True))
        velocities = map(postprocessing.velocity, self.spaces, gradients, self._u)
        return self.spaces.fill(self._function(self.degree + 1, (2,)), velocities)

    @cached_property
    @override
    def pseudostress(self) -> fem.Function:
        """The paper's sigma*."""
        return self.spaces.fill(self._function(self.degree + 1, (2, 2)), self._postprocessed(1))

    @property
    @override
    def pressure(self) -> Expr:
        return -ufl.tr(self.projection) / 2

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        return super().fields() | {
            "pseudostress": lambda: self.pseudostress,
            "projected_pseudostress": lambda: self.projection,
            "postprocessed_velocity": self._postprocessed_velocity,
        }

    @override
    def by_marked_cell(self, indicators: NDArray) -> NDArray:
        return np.sqrt(self.spaces.sum_triangles(indicators**2))

    @override
    def conservative_velocity(self) -> fem.Function:
        return self.spaces.with_fluxes((flux for flux, _ in self._edge_integrals), (2,))

    @override
    def traction(self, patch: Patch) -> Expr:
        """Give the stand-in's traction the integral that the virtual one has on each edge."""
        return super().traction(patch) + ufl.dot(self._edge_stress - self.sigma, self.n)

    @cached_property
    def _edge_stress(self) -> fem.Function:
        return self.spaces.with_fluxes((force for _, force in self._edge_integrals), (2, 2))
