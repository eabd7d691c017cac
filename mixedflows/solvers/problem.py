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
        nullspace: For some unknowns, their share of a mode that the equations leave free. The
            load must be compatible with it. The solver picks one solution.
        pressure_mode: For some unknowns, their share of a change of the pressure by a constant.
            The operator must be affine along it. The solver then works with gauge pressures.
            Default: `cell_mode`.
        cell_mode: For some unknowns, their share of a mode that every cell's own equations leave
            free. Hybridisation needs to know it.
        mode_weight: A linear form that is not zero on that mode. At best, it is the product with
            the mode that the operator lacks to be a plain mass matrix.
        subspace: An unknown that may change only within a subspace, and a matrix whose columns span
            it. Each rank holds the rows of its own dofs.
        continuation: A constant of value 1 that multiplies the nonlinear terms.
        picard: Lets Picard steps lead the way to Newton's method.
        facet_velocity: Lets the velocity's own dofs on the facets be the reduced unknowns.
        momentum: Density times velocity, if there is convection. Multigrid needs to know it.
        definite: False if the hybridised matrix is indefinite, and so needs pivoting.
        advice: What to try when a nonlinear solve fails.
        entity_maps: Those of the submeshes that unknowns live on.
    """

    unknowns: Sequence[fem.Function]
    operator: ufl.Form
    load: ufl.Form
    fixed: Mapping[fem.Function, NDArray] = field(default_factory=dict)
    nullspace: Mapping[fem.Function, NDArray] = field(default_factory=dict)
    pressure_mode: Mapping[fem.Function, NDArray] = field(default_factory=dict)
    cell_mode: Mapping[fem.Function, NDArray] = field(default_factory=dict)
    mode_weight: ufl.Form | None = None
    subspace: tuple[fem.Function, csr_array] | None = None
    continuation: fem.Constant | None = None
    picard: Picard | None = None
    facet_velocity: FacetVelocity | None = None
    momentum: Expr | None = None
    definite: bool = True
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
