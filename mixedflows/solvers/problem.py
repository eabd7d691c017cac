"""What a scheme hands to the solvers, and what it gets back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import NDArray
from scipy.sparse import csr_array
from ufl.core.expr import Expr

from mixedflows.exceptions import InputError, listing


@dataclass(frozen=True, eq=False)
class Picard:
    """How to get Picard's matrix from the form of Newton's.

    Wherever a term is to be frozen, the operator holds `weight * u + (1 - weight) * copy`.

    Attributes:
        weight: Zero during a Picard step, and otherwise one.
        copies: For some unknowns, a function of the same space. The solver keeps it equal to them.
    """

    weight: fem.Constant
    copies: Mapping[fem.Function, fem.Function]


@dataclass(frozen=True, eq=False, kw_only=True)
class ViscousTerm:
    """The term (viscosity strain, test) of an operator, with a viscosity that depends on |strain|.

    Attributes:
        strain: Linear in unknowns that Picard steps have copies of.
        viscosity: In terms of those unknowns.
        thinning: Likewise, -d ln(viscosity) / d ln|strain|.
        steep: Whether that can come so near one that multigrid stalls.
        test: What the stress is tested with.
        measure: That of the term, with its degree.
        stabilisation: For a further term (viscosity k, test), such a linear k and its test.
    """

    strain: Expr
    viscosity: Expr
    thinning: Expr
    steep: bool
    test: Expr
    measure: ufl.Measure
    stabilisation: tuple[Expr, Expr] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class FacetVelocity:
    """The unknowns of a scheme whose velocity has all its components on the facets.

    Any other unknowns are stresses: discontinuous, never fixed, and not coupled to the pressure.

    Attributes:
        normal: The velocity in H(div). Only its dofs on facets may be fixed.
        tangential: The tangential velocity, discontinuous on a submesh of all facets.
        pressure: Discontinuous, in an orthogonal basis that starts with the constant.
        viscosity: The viscosity.
        projection: Given a vector and the tests of both velocities, returns the form over all
            sides whose entries in each cell are the dofs of the vector's trace.
    """

    normal: fem.Function
    tangential: fem.Function
    pressure: fem.Function
    viscosity: Expr
    projection: Callable[[Expr, Expr, Expr], ufl.Form]


@dataclass(frozen=True, eq=False)
class PortEquation:
    """The equation a Q - b p = c of a part with the outflow Q and one unknown pressure p.

    Attributes:
        outflow: For the velocity, the local array whose product with it is Q.
        pressure: The constant that stands for p in the load's term -<p, v.n>. Solving sets it.
        coefficients: a, b and c. The first two are not negative.
    """

    outflow: Mapping[fem.Function, NDArray]
    pressure: fem.Constant
    coefficients: tuple[float, float, float]


type JacobianMaker = Callable[[Any], Any]
"""Makes a `Jacobian` of a `System`. A subclass of `Jacobian` is usually its own maker."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSolvers:
    """The linear solvers of a scheme, from which the user's `solver` picks.

    The monolithic factorisation serves every scheme, as "direct" and as the last resort.

    Attributes:
        factorising: Those to try before it, in order.
        iterative: One whose cost is linear in the size, if there is one.
        favours_iterative: Given the system, tells whether "auto" should start with that one.
    """

    factorising: Sequence[JacobianMaker] = ()
    iterative: JacobianMaker | None = None
    favours_iterative: Callable[[Any], bool] = lambda system: False


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The equations operator(unknowns; tests) = load(tests). Solving updates the unknowns.

    Blocks are scaled in the order of the unknowns, so the first must appear in its own equation,
    and each later one in its own or in an earlier one.

    Attributes:
        unknowns: One function a block, holding the first guess.
        operator: Tested with the `TestFunctions` of the unknowns' `MixedFunctionSpace`.
        load: Tested likewise, and free of the unknowns.
        fixed: For some unknowns, the local dofs that keep the values they hold.
        nullspace: For some unknowns, their part of a mode that the equations leave free. The
            load must be compatible with it. The solver picks one solution.
        pressure_mode: For some unknowns, their part of a change of the pressure by a constant.
            The operator must be affine along it. The solver then works with gauge pressures.
            Default: `cell_mode`.
        ambient_pressure: The constant that the unknowns' pressure leaves out.
        cell_mode: For some unknowns, their part of a mode that every cell's own equations leave
            free. Hybridisation needs to know it.
        mode_weight: A linear form that is not zero on that mode. At best, it is the product with
            the mode that the operator lacks to be a plain mass matrix.
        subspace: An unknown that may change only within a subspace, and a matrix whose columns span
            it. Each rank holds the rows of its own dofs.
        continuation: A constant of value 1 that multiplies the nonlinear terms.
        picard: Lets Picard steps lead the way to Newton's method.
        viscous_term: Lets the primal-dual method cope with a steep law. It needs `picard`.
        facet_velocity: Lets the velocity's own dofs on the facets be the reduced unknowns.
        momentum: Density times velocity, if there is convection. Multigrid needs to know it.
        ports: The equations of the parts whose pressure is unknown.
        shared_data: Formulas that several terms hold, each with the measure of those terms. They
            are evaluated at its quadrature points, once.
        needs_lu: True if the hybridised matrix is not symmetric, so that its factors cost double.
        definite: False if the hybridised matrix is indefinite, and so needs pivoting.
        linear_solvers: The scheme's own. Default: static condensation, where `facet_velocity` or
            an unknown in H(div) allows it.
        advice: What to try when a nonlinear solve fails.
        entity_maps: Those of the submeshes that unknowns live on.
    """

    unknowns: Sequence[fem.Function]
    operator: ufl.Form
    load: ufl.Form
    fixed: Mapping[fem.Function, NDArray] = field(default_factory=dict)
    nullspace: Mapping[fem.Function, NDArray] = field(default_factory=dict)
    pressure_mode: Mapping[fem.Function, NDArray] = field(default_factory=dict)
    ambient_pressure: float = 0
    cell_mode: Mapping[fem.Function, NDArray] = field(default_factory=dict)
    mode_weight: ufl.Form | None = None
    subspace: tuple[fem.Function, csr_array] | None = None
    continuation: fem.Constant | None = None
    picard: Picard | None = None
    viscous_term: ViscousTerm | None = None
    facet_velocity: FacetVelocity | None = None
    momentum: Expr | None = None
    ports: Sequence[PortEquation] = ()
    shared_data: Sequence[tuple[Expr, ufl.Measure]] = ()
    needs_lu: bool = False
    definite: bool = True
    linear_solvers: LinearSolvers | None = None
    advice: str = "try a finer mesh"
    entity_maps: Sequence[EntityMap] = ()


@dataclass(frozen=True)
class Options:
    """A user's choice of solver, as `solve` documents it.

    Attributes:
        keep: Takes over a scheme's solver, and must free it. An adjoint can then reuse its factors.
    """

    solver: str = "auto"
    petsc_options: Mapping[str, object] = field(default_factory=dict)
    keep: Callable[[Any], None] | None = None

    def __post_init__(self) -> None:
        if self.solver not in (choices := ("auto", "direct", "factorized", "iterative")):
            raise InputError(f"unknown solver {self.solver!r}; choose from {listing(choices)}")
        if not isinstance(self.petsc_options, Mapping):
            raise InputError(f"petsc_options must be a dict, not {self.petsc_options!r}")
        plain = {str(name).lstrip("-"): value for name, value in self.petsc_options.items()}
        object.__setattr__(self, "petsc_options", plain)


@dataclass
class Statistics:
    """The work that a solve took, failed attempts included."""

    newton_steps: int = 0
    linear_iterations: int = 0


class UndefinedError(InputError):
    """The equations hold NaN or infinity before any step was taken."""
