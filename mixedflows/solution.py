"""Solving a model, and asking things of its solution."""

import gc
from collections.abc import Iterator, Mapping
from typing import Any, Protocol, runtime_checkable

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from mixedflows.data.arrays import unmasked
from mixedflows.data.values import Data, check
from mixedflows.discrete import curvature, periodicity, quantities, rasters
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.domain.protocol import Refinable
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError, check_integer, listing
from mixedflows.fem.evaluation import values_at
from mixedflows.models.base import Exact, Model
from mixedflows.models.registry import Request, choose, default_degree, unknown_method
from mixedflows.runtime import limits
from mixedflows.runtime.parallel import from_root, warn
from mixedflows.runtime.waiting import announced
from mixedflows.solvers.problem import Options, Statistics, UndefinedError

_uncollected: list[int] = []
"""The cells of each solve since garbage was last collected."""


class Fields(Mapping[str, fem.Function]):
    """A solution's fields by name. Each is computed, collectively, when it is first asked for."""

    def __init__(self, scheme: Scheme) -> None:
        self._recipes = scheme.fields()
        self._comm = scheme.mesh.comm
        self._made: dict[str, fem.Function] = {}

    def __getitem__(self, name: str) -> fem.Function:
        if name not in self._made:
            limits.require_communicators(self._comm)
            self._made[name] = self._recipes[name]()
            self._made[name].name = name
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._recipes

    def __iter__(self) -> Iterator[str]:
        return iter(self._recipes)

    def __len__(self) -> int:
        return len(self._recipes)

    def __repr__(self) -> str:
        return f"<fields {listing(self)}>"

    def require(self, name: str) -> fem.Function:
        """Return a field that a user named, or say which there are."""
        if name not in self:
            raise InputError(f"unknown field {name!r}; the solution has: {listing(self)}")
        return self[name]


@runtime_checkable
class Evaluable(Protocol):
    """What a solution needs of a goal."""

    def _value(self, scheme: Scheme) -> float: ...


class Solution:
    """A solved flow, as `solve` returns it. Every rank must make the same calls on it.

    Attributes:
        model: The model that was solved.
        domain: The domain that it was solved on.
        degree: The polynomial degree k.
        method: The scheme that ran, as `method` names it. The papers' own schemes are None.
        fields: Every unknown and derived field, as a DOLFINx function.
        dofs: The number of unknowns.
        newton_steps: The number of linear systems that were solved.
        linear_iterations: The Krylov iterations that they took in all.
    """

    def __init__(self, scheme: Scheme, statistics: Statistics) -> None:
        self._scheme = scheme
        self.model = scheme.model
        self.domain = scheme.marked_mesh
        self.degree = scheme.degree
        self.method = scheme._method_name or scheme.method
        self.fields = Fields(scheme)
        self.dofs = scheme.dofs
        self.newton_steps = statistics.newton_steps
        self.linear_iterations = statistics.linear_iterations

    @property
    def velocity(self) -> fem.Function:
        """The velocity."""
        return self.fields["velocity"]

    @property
    def pressure(self) -> fem.Function:
        """The pressure. Where no condition fixes its level, its mean is zero."""
        return self.fields["pressure"]

    def flux(self, part: Key | tuple[Key, ...], *, out_of: Key | None = None) -> float:
        """Return the volume that flows through a part in unit time. Fluxes balance.

        On the boundary it counts outward. Between two regions it counts out of the one with the
        lower label; for `BrinkmanDarcy`, out of the Brinkman one. Inside a region it counts along
        the coordinate axis that the part faces most.

        Args:
            part: A part, or a tuple of parts.
            out_of: A region to count out of instead. The part must lie on its boundary.
        """
        return self._scheme.integrate(flux=quantities.flux(self._scheme, part, out_of))["flux"]

    def force(self, part: Key | tuple[Key, ...], along: Data = None) -> Any:
        """Return the force that the fluid exerts on a part of the boundary, as an array.

        Args:
            part: A part, a tuple of parts, or "*" for what the model's `boundary` calls so.
            along: A vector to multiply the force by, for one number. A function of x gives a
                torque: `lambda x: (-x[1], x[0])`.
        """
        scheme = self._scheme
        if along is None:
            return quantities.resultant(scheme, part)
        check("along", along)
        work = quantities.force(scheme, part, scheme.data("along", along, 1))
        return scheme.integrate(work=work)["work"]

    def mean(self, field: str, where: Key | tuple[Key, ...] | None = None) -> Any:
        """Return the mean of a field: a number, or an array for a vector or tensor.

        Args:
            field: The field's name.
            where: A part or a region, or a tuple of either. Default: the whole domain.
        """
        shape = self.fields.require(field).ufl_shape
        integrals, size = quantities.integrals(self._scheme, field, where)
        named = {str(i): integral for i, integral in enumerate([size, *integrals])}
        measure, *values = self._scheme.integrate(**named).values()
        return (np.reshape(values, shape) if shape else values[0]) / measure

    def at(self, name: str, points: ArrayLike) -> NDArray[np.float64]:
        """Return a field's values at points. Where cells meet, the value is their mean.

        Args:
            name: The field.
            points: Coordinates shaped (n, d), or one point. Those of rank 0 are used.
        """
        function = self.fields.require(name)
        comm = self._scheme.mesh.comm
        d = self._scheme.dim
        x = from_root(comm, lambda: _read_points(points, d))
        if function.function_space.mesh.topology.dim != d:
            raise InputError(f"{name!r} lives on facets, and has no values at points of cells")
        padded = np.pad(x.reshape(-1, d), ((0, 0), (0, 3 - d)))
        values, inside = comm.bcast(values_at(function, padded if comm.rank == 0 else padded[:0]))
        if not inside.all():
            point = geometry.describe(padded[~inside][0, :d])
            raise InputError(f"the point {point} lies outside the domain of {name!r}")
        values = self._scheme._point_values(name, padded[:, :d], values)
        return values.reshape((*x.shape[:-1], *function.ufl_shape))

    def value(self, goal: Evaluable) -> float:
        """Return the value of a goal from `mixedflows.goals`. Only `adapt` gives it a bar."""
        if not isinstance(goal, Evaluable):
            raise InputError(
                f"goal must come from mixedflows.goals, such as flux(part), not {goal!r}"
            )
        return goal._value(self._scheme)

    def __repr__(self) -> str:
        return f"<Solution of {type(self.model).__name__}, degree {self.degree}, {self.dofs} dofs>"


def solve(
    model: Model,
    domain: Refinable,
    *,
    degree: int | None = None,
    method: str | None = None,
    curved: bool | None = None,
    start: Solution | None = None,
    solver: str = "auto",
    petsc_options: Mapping[str, object] | None = None,
) -> Solution:
    """Solve a model on a domain.

    Args:
        model: What flows.
        domain: Where: a `Domain`, or a `PolygonMesh` for virtual elements.
        degree: The polynomial degree k, up to 15 in 2D and 8 in 3D. Errors fall like h^(k + 1).
            Default: 2 for `Flow` and for `method="hdg"`, and otherwise 0.
        method: A variant of the model's scheme; each model lists its own. `Flow` has "hdg" and
            "taylor-hood", and by default takes the second on large meshes in 3D.
        curved: Whether cells follow the shapes that the domain knows, with maps of degree k + 1.
            Default: yes for `Flow` and for `method="hdg"`, and otherwise no.
        start: The solution of a like model, on any mesh, as the first guess of a nonlinear solve.
        solver: "direct", "factorized", "iterative", or "auto" to choose for the problem.
        petsc_options: Options for PETSc's SNES and KSP, which override the solver's own.

    Raises:
        InputError: The model does not fit the domain, or an option is not valid.
        ConvergenceError: The solve failed.
    """
    options = Options(solver, {} if petsc_options is None else petsc_options)
    choice = choose(model, domain, Request(method, degree))
    scheme = discretize(model, domain, choice.degree, choice.method, curved)
    begin_at(scheme, start)
    solution = solve_scheme(scheme, options)
    if choice.caution:
        warn(solution.domain.comm, choice.caution)
    warn_of_accuracy(solution)
    for message in rasters.gross_warnings(scheme_of(solution)):
        warn(solution.domain.comm, message)
    return solution


def errors(solution: Solution, exact: Exact) -> dict[str, float]:
    """Measure a solution's errors, in the norms of its model's paper and in the energy norm.

    Where the pressure is fixed only up to a constant, it is compared so.
    """
    if not isinstance(exact, Exact):
        raise InputError(f"errors takes an Exact(velocity, pressure), not {exact!r}")
    found = scheme_of(solution).errors(exact)
    if not np.isfinite(list(found.values())).all():
        solution._scheme.data.find_undefined()
    return found


def discretize(
    model: Model,
    domain: Refinable,
    degree: int | None,
    method: str | None,
    curved: bool | None = None,
) -> Scheme:
    """Check a user's choices, and set up the scheme."""
    if not isinstance(model, Model):
        raise InputError(f"the first argument must be a model, such as Stokes(1.0), not {model!r}")
    degree = default_degree(type(model), method) if degree is None else degree
    check_integer("degree", degree, 0)
    if method is not None and method not in model.methods:
        raise unknown_method(type(model), method, model.methods)
    if isinstance(domain, Refinable):
        limits.check_degree(degree, domain.dim)
        fewest = limits.fewest_dofs(domain.num_cells, int(degree), domain.dim)
        limits.check_size(domain.comm, domain.num_cells, fewest)
        _collect_garbage(domain.num_cells)
        limits.require_communicators(domain.comm, limits.WORKING_COMMUNICATORS)
    if curvature.is_wanted(model, domain, method, curved):
        cells = curvature.lifted(model, domain, int(degree), method)
        scheme = periodicity.discretize(model, cells, int(degree), method)
        scheme.marked_mesh = domain
    else:
        scheme = periodicity.discretize(model, domain, int(degree), method)
    limits.check_size(
        scheme.mesh.comm, scheme.marked_mesh.num_cells, scheme.dofs, scheme._bytes_needed()
    )
    return scheme


def begin_at(scheme: Scheme, start: Solution | None) -> None:
    """Take a scheme's first guess from the solution that a user gave as `start`, if any."""
    if start is None:
        return
    if not isinstance(start, Solution):
        raise InputError(f"start must be a Solution, not a {type(start).__name__}")
    other = scheme_of(start)
    alike = isinstance(other, type(scheme)) or (
        scheme._physics and scheme._physics == other._physics
    )
    if other.dim != scheme.dim or not alike:
        raise InputError(
            f"{type(scheme.model).__name__} in {scheme.dim}D cannot start from a solution of "
            f"{type(other.model).__name__} in {other.dim}D"
        )
    if other.mesh.comm.Compare(scheme.mesh.comm) not in {MPI.IDENT, MPI.CONGRUENT}:
        raise InputError("start must be a solution on the same ranks as the domain")
    scheme.start_from(other)


def solve_scheme(scheme: Scheme, options: Options) -> Solution:
    """Solve a scheme that is set up."""
    try:
        by = f" by {scheme._method_name}" if scheme._method_name else ""
        task = f"solving for {scheme.dofs:,} unknowns{by}"
        with announced(scheme.mesh.comm, task, after=5):
            return Solution(scheme, scheme.solve(options))
    except UndefinedError:
        scheme.data.find_undefined()
        raise


def warn_of_accuracy(solution: Solution) -> None:
    """Warn if a solution that goes to the user is likely to be far off."""
    scheme = solution._scheme
    for message in (*scheme.accuracy_warnings(), *curvature.fold_warnings(scheme)):
        warn(solution.domain.comm, message)


def scheme_of(solution: Solution) -> Scheme:
    """Return the scheme behind what a user passed as a solution."""
    if not isinstance(solution, Solution):
        raise InputError(
            f"expected a Solution, such as history.solution, not a {type(solution).__name__}"
        )
    return solution._scheme


def _read_points(points: ArrayLike, dim: int) -> NDArray[np.float64]:
    try:
        x = unmasked(points)
    except (TypeError, ValueError) as error:
        raise InputError(f"points must be numbers shaped (n, {dim}): {error}") from None
    if x.shape[-1:] != (dim,) or x.ndim > 2:
        raise InputError(f"points must be shaped (n, {dim}), not {x.shape}")
    if not np.isfinite(x).all():
        raise InputError("points must have finite coordinates")
    return x


def _collect_garbage(cells: int) -> None:
    """Free earlier solves, once they are many or large, before one with so many cells.

    UFL's reference cycles keep meshes alive, and Python's collector counts objects, not their
    size. Memory would pile up, and so would MPI communicators, of which there are only 2048.
    """
    if len(_uncollected) >= 20 or sum(_uncollected) > 50_000:
        gc.collect()
        _uncollected.clear()
    _uncollected.append(cells)
