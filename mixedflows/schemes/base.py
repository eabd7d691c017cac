"""What every scheme provides, and what it can use."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, override

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import NDArray

from mixedflows.conditions import Condition, Patch, divide
from mixedflows.data.sampler import Sampler
from mixedflows.data.values import Data, Derived
from mixedflows.domain.domain import Domain, record_of
from mixedflows.domain.protocol import Refinable
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.evaluation import transfer
from mixedflows.fem.forms import Expr
from mixedflows.models.base import Exact, Model
from mixedflows.solvers.driver import solving
from mixedflows.solvers.problem import Options, Problem, Statistics


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to make a field, together with the field in terms of the unknowns."""

    value: Expr
    make: Callable[[], fem.Function]

    def __call__(self) -> fem.Function:
        """Make the field. Collective."""
        return self.make()


class Scheme[M: Model](ABC):
    """A model on one mesh: its unknowns, its equations, and what follows from their solution.

    Attributes:
        domain: The simplices that carry the fields, which may be curved.
        marked_mesh: The domain as the user gave it, whose cells are marked and refined. It differs
            from `domain` only where the scheme solves on cells other than those.
        data: Expresses the model's data in UFL on this mesh.
        n: The outward normal.
        unknowns: The functions that are solved for, in the order of the blocks.
        entity_maps: Those of the submeshes that unknowns live on.
    """

    unknowns: list[fem.Function]

    def __init__(self, model: M, domain: Domain, degree: int, method: str | None = None) -> None:
        if not isinstance(domain, Domain):
            raise InputError(
                f"{type(model).__name__} needs a Domain, not a {type(domain).__name__}; "
                "Domain(mesh) wraps a DOLFINx mesh"
            )
        self.model, self.domain, self.degree, self.method = model, domain, degree, method
        self.mesh, self.dim = domain.mesh, domain.dim
        self.marked_mesh: Refinable = domain
        self.data = _SchemeData(self)
        self.n = ufl.FacetNormal(self.mesh)
        self.entity_maps: list[EntityMap] = []
        self._exact: dict[int, tuple[Exact, Expr, Expr]] = {}

    # What a model must provide.

    @abstractmethod
    def problem(self) -> Problem:
        """State the discrete equations, and change nothing."""

    @abstractmethod
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        """Say how to get each field, "velocity" and "pressure" among them."""

    @abstractmethod
    def energy(self) -> float:
        """Measure the solution in the norm that the scaled estimator refers to.

        Checkpoints recognise their problem by it and by `dofs`, so neither may be redefined.
        """

    # What it may provide.

    def errors(self, exact: Exact) -> dict[str, float]:
        """Measure the errors against a known solution."""
        raise InputError(f"{type(self.model).__name__} does not measure errors")

    def manufacture(self, exact: Exact) -> Mapping[str | type[Condition], Expr]:
        """Derive from a known solution each load, by name, and each condition's value, by class."""
        raise InputError(f"{type(self.model).__name__} cannot manufacture a solution")

    def conservative_velocity(self) -> fem.Function:
        """Return a velocity whose flux through each facet is the same from both sides."""
        return self.fields()["velocity"]()

    def traction(self, patch: Patch) -> Expr:
        """Return the stress times the outward normal on a piece of the boundary."""
        return -self.fields()["pressure"]() * self.n

    def facets(self, part: Key | tuple[Key, ...]) -> NDArray[np.int32]:
        """Return the local facets of a part. A scheme may know parts of its own."""
        return self.domain.facets(part)

    def flux_order(self) -> NDArray:
        """Rank the local cells: across an interface, flux counts from the lower to the higher."""
        tags = record_of(self.domain).regions
        return np.array([max(labels, default=np.inf) for labels in tags.table])[tags.codes]

    def by_marked_cell(self, indicators: NDArray) -> NDArray:
        """Gather an estimator's indicators into the owned cells of `marked_mesh`."""
        return indicators

    def accuracy_warnings(self) -> Iterator[str]:
        """Say why the solution is likely to be far off, if it is. Collective."""
        yield from ()

    def start_from(self, coarser: "Scheme") -> None:  # noqa: B027
        """Take the first guess of a nonlinear solve from the solution on another mesh."""

    def solve(self, options: Options) -> Statistics:
        """Solve for the unknowns."""
        with solving(self.problem(), options) as solver:
            return solver.solve()

    @property
    def dofs(self) -> int:
        """The number of unknowns, as the model's paper counts them."""
        return sum(map(size, self.unknowns))

    # What it can use.

    @cached_property
    def force(self) -> Expr:
        """The body force."""
        return self.data("force", self.model.force, 1)

    @cached_property
    def patches(self) -> list[Patch]:
        """The pieces of the boundary, one for each condition."""
        return divide(self.data, self.model.boundary)

    def on(self, *kinds: type[Condition]) -> list[Patch]:
        """Return the pieces of the boundary with some kinds of condition."""
        return [patch for patch in self.patches if isinstance(patch.condition, kinds)]

    def tests(self) -> tuple[Expr, ...]:
        """Return a test function for each unknown."""
        return ufl.TestFunctions(ufl.MixedFunctionSpace(*(u.function_space for u in self.unknowns)))

    def dx(self, degree: int, *data: Expr) -> ufl.Measure:
        """Return the measure for a polynomial of some degree times data, which may vary."""
        degree += forms.for_curvature(self.mesh)
        return ufl.dx(domain=self.mesh, degree=forms.quadrature(degree, *data))

    @property
    def fine(self) -> int:
        """The quadrature degree of errors, and of integrands that are not polynomials."""
        return 2 * self.degree + 6

    def exact(self, exact: Exact) -> tuple[Expr, Expr]:
        """Express a known velocity and pressure in UFL."""
        if id(exact) not in self._exact:
            sample = partial(self.data, degree=self.degree + 4)  # They are differentiated twice.
            u = sample("the exact velocity", exact.velocity, 1)
            self._exact[id(exact)] = exact, u, sample("the exact pressure", exact.pressure)
        return self._exact[id(exact)][1:]

    def field(self, value: Expr, degree: int) -> Callable[[], fem.Function]:
        """Say how to get an expression as a discontinuous function."""
        return Recipe(
            value,
            lambda: forms.interpolate(forms.dg_space(self.mesh, degree, value.ufl_shape), value),
        )

    def integrate(self, **integrals: ufl.Form) -> dict[str, float]:
        """Evaluate integrals over all ranks."""
        return forms.integrate(self.mesh, integrals, self.entity_maps)

    def norms(self, **squares: ufl.Form) -> dict[str, float]:
        """Evaluate integrals over all ranks, and take their square roots."""
        return {name: abs(value) ** 0.5 for name, value in self.integrate(**squares).items()}

    def mean(self, value: Expr) -> fem.Constant:
        """Average a scalar over the domain."""
        integral = self.integrate(value=value * self.dx(self.fine))["value"]
        return forms.constant(self.mesh, integral / self.domain.measure())

    def copy_from(self, source: fem.Function, target: fem.Function) -> None:
        """Fill a discontinuous unknown from a function on another mesh."""
        target.x.array[:] = transfer(source, target.function_space)[0].x.array


class _SchemeData(Sampler):
    """A scheme's sampler, which has the scheme derive manufactured data before it samples them."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme.domain, scheme.degree + 2)
        self._scheme = scheme
        self._manufactured: dict[int, Mapping[str | type[Condition], Expr]] = {}

    @override
    def __call__(self, name: str, value: Data, *args: Any, **options: Any) -> Expr:
        if isinstance(value, Derived):
            if id(value.exact) not in self._manufactured:
                self._manufactured[id(value.exact)] = self._scheme.manufacture(value.exact)
            value = self._manufactured[id(value.exact)][value.key]
        return super().__call__(name, value, *args, **options)


def size(function: fem.Function) -> int:
    """Count a function's dofs on all ranks."""
    dofmap = function.function_space.dofmap
    return dofmap.index_map.size_global * dofmap.index_map_bs
