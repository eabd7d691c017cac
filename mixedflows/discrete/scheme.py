"""What every scheme provides, and what it can use.

Shared code never imports a scheme or tests its class: it asks the hooks of `Scheme`, each of which
has a default. Their names start with an underscore, so that they clash with no member of a class
that a user derives.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, override

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import NDArray

from mixedflows.conditions import ROBIN, Condition, Prescribed
from mixedflows.data.patches import Patch, divide
from mixedflows.data.sampler import Sampler
from mixedflows.data.values import Data, Derived, Role
from mixedflows.discrete import pieces
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, record_of
from mixedflows.domain.protocol import Refinable
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError, listing
from mixedflows.fem import forms
from mixedflows.fem.evaluation import transfer
from mixedflows.fem.forms import Expr
from mixedflows.models.base import Exact, Model
from mixedflows.solvers.driver import solving
from mixedflows.solvers.problem import Options, Problem, Statistics

type Arrays = dict[fem.Function, NDArray[np.float64]]
"""A local array for each of some unknowns."""

type Substitution = Callable[[Expr], Expr]
"""Turns an expression in a scheme's unknowns into the same of another flow, such as an adjoint."""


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
        self.model = model
        self.domain = domain
        self.degree = degree
        self.method = method
        self.mesh = domain.mesh
        self.dim = domain.dim
        self.marked_mesh: Refinable = domain
        self.data = _SchemeData(self)
        self._coordinates = self.data.coordinates
        if self._coordinates.revolved and (why := self._why_not_revolved()):
            raise InputError(f"{type(model).__name__} cannot be solved on a revolved domain: {why}")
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

    supports_revolved: ClassVar[bool] = False
    """Whether its forms hold on a revolved domain. `dx`, `div` and the patches' measures do."""

    supports_periodic: ClassVar[bool] = False
    """Whether it works on a glued mesh, in which a vertex of a seam has several places."""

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
        """Return the local facets of a part. A scheme may know parts of its own.

        The part "*" is what the model's `boundary` gives by that key, and has no ghosts.
        """
        keys = part if isinstance(part, tuple) else (part,)
        if "*" not in keys:
            return self.domain.facets(part)
        if not (rest := [patch.facets for patch in self.patches if patch.key == "*"]):
            raise InputError("'*' stands for no facet: the model's boundary names them all")
        return np.unique(np.concatenate([*rest, *(self.facets(k) for k in keys if k != "*")]))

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

    # Hooks: curved cells.

    _curved_by_default: ClassVar[bool] = False
    """Whether its cells follow the domain's shapes unless the user says otherwise."""

    @classmethod
    def _why_not_curved(cls, model: M, domain: Domain, degree: int) -> str | None:
        """Say why the scheme cannot solve on curved cells, or return None if it can. Collective."""
        return (
            f"the scheme of {type(model).__name__} is written for straight cells. Flow takes "
            "curved ones, in free fluid and in porous regions"
        )

    @classmethod
    def _geometry_order(cls, model: M, domain: Domain, degree: int) -> int:
        """Return the degree of the curved cells' maps. Collective."""
        return degree + 1

    # Hooks: revolved domains.

    def _why_not_revolved(self) -> str | None:
        """Say why the scheme cannot solve on a revolved domain, or return None if it can."""
        if self.supports_revolved:
            return None
        method = f"method={self.method!r}" if self.method else "default method"
        return (
            f"its {method}, {type(self).__name__}, does not declare supports_revolved. Flow and "
            "Darcy take such a domain"
        )

    @cached_property
    def _axis_facets(self) -> NDArray[np.int32]:
        """The owned facets on the axis, which belong to no patch."""
        owned = geometry.owned(self.mesh, self.dim - 1)
        return np.flatnonzero(record_of(self.domain).on_axis[:owned]).astype(np.int32)

    # Hooks: conditions.

    def _takes(self, patch: Patch) -> bool:
        """Tell whether it can impose a condition that its model takes.

        By default it cannot impose a port, which needs `Problem.ports`, nor a slip length.
        """
        return patch.port is None and patch.tangential is not ROBIN

    _other_method: ClassVar[str] = "choose another method"
    """What to tell a user whose condition it does not take."""

    @property
    def _inner_parts(self) -> list[Key | tuple[Key, ...]]:
        """The parts inside the domain for which the model has a law."""
        return []

    @property
    def _connected(self) -> pieces.Pieces:
        """The pieces of the domain that no fluid passes between."""
        return record_of(self.domain).pieces

    def _pieces_with_level(self) -> NDArray[np.bool_]:
        """Flag those in which the data fix the level of the pressure. Collective."""
        fixing = [patch for patch in self.patches if patch.fixes_level]
        return pieces.touched(self.domain, fixing, self._connected)

    def _supplies(self) -> list[tuple[Expr, ufl.Measure]]:
        """List the densities of the volume that sources and given velocities bring in."""
        return []

    # Hooks: solving.

    _method_name: ClassVar[str | None] = None
    """The `method` that selects it, if it may also be chosen for the user."""

    _algebraic_error: float = 0.0
    """The relative error that the solver may have left, if that is more than 1e-6."""

    _physics: ClassVar[str | None] = None
    """Schemes that name the same physics can start from each other's solutions."""

    def _bytes_needed(self) -> float | None:
        """Forecast the peak memory of a solve, over all ranks. None leaves it to a crude bound."""
        return None

    # Hooks: fluxes, forces and means, as forms in the unknowns. A scheme that has a better trace
    # than that of the cells' own fields overrides them.

    def _expression(self, name: str) -> Expr:
        """Return a field of the cells, in terms of the unknowns if `fields` says how."""
        recipes = self.fields()
        if name not in recipes:
            raise InputError(f"unknown field {name!r}; the solution has: {listing(recipes)}")
        if isinstance(recipe := recipes[name], Recipe):
            return recipe.value
        if (function := recipe()).function_space.mesh is not self.mesh:
            raise InputError(f"{name!r} lives on facets, and has no values in cells")
        return function

    def _outflow(self, sides: NDArray) -> ufl.Form:
        """Integrate u.n over some (cell, local facet) rows. Collective."""
        ds = self._coordinates.on_sides(sides)(degree=self.degree + 1)
        return ufl.dot(self.conservative_velocity(), self.n) * ds

    def _traction_integral(self, patches: Sequence[Patch], along: Expr) -> ufl.Form:
        """Integrate the Cauchy traction times a vector over some of the boundary. Collective."""
        return sum(ufl.dot(self.traction(p), along) * p.ds(degree=self.fine) for p in patches)

    @property
    def _traction_degree(self) -> int:
        """The polynomial degree to which the traction is accurate on a facet."""
        return self.degree

    def _pressure_integral(self, patches: Sequence[Patch]) -> ufl.Form:
        """Integrate the pressure over some of the boundary. Collective."""
        return sum(self._expression("pressure") * patch.ds(degree=self.fine) for patch in patches)

    def _point_form(self, name: str, point: NDArray) -> ufl.Form | None:
        """State a scalar field at a point, where that beats the cells' own value. Collective."""
        return None

    def _point_values(self, name: str, points: NDArray, values: NDArray) -> NDArray:
        """Improve in the same way the cells' values at some points, or warn of them. Collective."""
        return values

    # Hooks: goals and estimators.

    def _why_no_goals(self) -> str | None:
        """Say why the error of a goal cannot be estimated, or return None if it can."""
        return None

    def _in_unknowns(self, form: ufl.Form) -> ufl.Form:
        """Put into a form the definitions of the fields that the scheme has eliminated."""
        return form

    def _adjoint_datum(self, patches: Sequence[Patch], along: Expr) -> Arrays:
        """Return the function that tests the residual, if `_traction_integral` is that residual.

        It is the Dirichlet datum of the adjoint problem.
        """
        return {}

    @property
    def _level_region(self) -> Key | tuple[Key, ...] | None:
        """The region whose mean pressure is zero in a closed domain. None is all of it."""
        return None

    @property
    def _field_degree(self) -> int:
        """The highest polynomial degree among the fields."""
        return self.degree + 1

    def _unresolved_errors(
        self, remainder: Mapping[fem.Function, fem.Function]
    ) -> dict[str, NDArray]:
        """Estimate, in each owned cell, a goal's errors from features too small for any degree.

        Args:
            remainder: For each unknown, the adjoint less its interpolant of one degree less.
        """
        return {}

    @property
    def _energy_field(self) -> Expr | None:
        """The field that holds the energy, linear in the unknowns, if its modes can size a bar.

        With it, a goal's bar follows from local saturation constants, and is far narrower.
        """
        return None

    _longest_tail: ClassVar[float] = 20
    """With an `_energy_field`, the most error that one degree more leaves, over its change."""

    @property
    def _lowest_degree(self) -> int:
        """The lowest degree at which the scheme converges for this model."""
        return 0

    def _given_velocities(self) -> list[tuple[Patch, Expr]]:
        """List the Dirichlet data of a viscous flow, whose jumps make the energy infinite."""
        return []

    # Hooks: how an error in a datum acts on the flow. None means that it is not known.

    _shear_resists: ClassVar[bool] = False
    """Whether the shear across a cell of size h resists the flow as a permeability of h^2 would."""

    def _dissipation(self, of: Substitution) -> Expr | None:
        """Return the density of the squared energy norm."""
        return None

    def _sensitivity(self, role: Role, of: Substitution) -> Expr | None:
        """Return the energy density that a datum's squared misfit is multiplied by."""
        return None

    def _paired_with(self, role: Role) -> Expr:
        """Return the unknown whose test function multiplies a load that has a `_sensitivity`."""
        raise NotImplementedError

    # What it can use.

    @cached_property
    def force(self) -> Expr:
        """The body force."""
        return self.data("force", self.model.force, 1, role=Role.FORCE)

    @cached_property
    def patches(self) -> list[Patch]:
        """The pieces of the boundary, one for each condition."""
        patches = divide(self.data, self.model.boundary, self._inner_parts)
        for patch in patches:
            if not self._takes(patch):
                name = f"method={self.method!r}" if self.method else "the default method"
                raise InputError(
                    f"{name} of {type(self.model).__name__} does not take {patch.condition!r} on "
                    f"{patch.key!r}; {self._other_method}"
                )
        return patches

    def on(self, *kinds: type[Condition]) -> list[Patch]:
        """Return the pieces of the boundary with some kinds of condition."""
        return [patch for patch in self.patches if isinstance(patch.condition, kinds)]

    def _prescribing(
        self, normal: Prescribed | None = None, tangential: Prescribed | None = None
    ) -> list[Patch]:
        """Return the pieces of the boundary by what they prescribe. None stands for anything."""
        return [
            patch
            for patch in self.patches
            if normal in {None, patch.normal} and tangential in {None, patch.tangential}
        ]

    @property
    def _dirichlet_patches(self) -> list[Patch]:
        """The pieces of the boundary on which the velocity is given."""
        return [patch for patch in self.patches if patch.is_dirichlet]

    @property
    def _open_patches(self) -> list[Patch]:
        """The pieces of the boundary on which u.n is not given."""
        return [patch for patch in self.patches if patch.is_open]

    def tests(self) -> tuple[Expr, ...]:
        """Return a test function for each unknown."""
        return ufl.TestFunctions(ufl.MixedFunctionSpace(*(u.function_space for u in self.unknowns)))

    def dx(self, degree: int, *data: Expr) -> ufl.Measure:
        """Return the measure for a polynomial of some degree times data, which may vary."""
        degree += forms.for_curvature(self.mesh)
        measure = ufl.dx(domain=self.mesh, degree=forms.quadrature(degree, *data))
        return self._coordinates.weighted(measure)

    def div(self, value: Expr) -> Expr:
        """Return the divergence of a vector. On a revolved domain it includes u_r / r."""
        return self._coordinates.div(value)

    @property
    def fine(self) -> int:
        """The quadrature degree of errors, and of integrands that are not polynomials."""
        return 2 * self.degree + 6

    def exact(self, exact: Exact) -> tuple[Expr, Expr]:
        """Express a known velocity and pressure in UFL."""
        if id(exact) not in self._exact:
            # They are differentiated twice.
            sample = partial(self.data, degree=self.degree + 4, role=Role.EXACT)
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

    def _mean_over(self, given: Sequence[tuple[Expr, ufl.Measure]]) -> float:
        """Average a scalar that is given piece by piece, each with its measure."""
        found = self.integrate(
            integral=sum(value * measure for value, measure in given),
            size=sum(1 * measure for _, measure in given),
        )
        return found["integral"] / found["size"]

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


def harmonic_mean(weight: Expr) -> Expr:
    """Return a scalar as it is, and of a tensor the harmonic mean of its eigenvalues."""
    return weight.ufl_shape[0] / ufl.tr(ufl.inv(weight)) if weight.ufl_shape else weight
