"""The linear functionals that goals are made of. Each states itself as a form on any scheme."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np
import ufl

from mixedflows.data.patches import Patch
from mixedflows.data.values import Data
from mixedflows.discrete import quantities, wall_shear
from mixedflows.discrete.quantities import Where
from mixedflows.discrete.scheme import Arrays, Scheme
from mixedflows.domain.domain import Domain, record_of
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.evaluation import point_weight
from mixedflows.fem.forms import Expr
from mixedflows.runtime.parallel import total

type Component = int | tuple[int, ...] | None


class Term(ABC):
    """One functional of a solution. Every method is collective."""

    name: ClassVar[str]
    """What a message calls a term of this kind."""

    weighted_by_degree: ClassVar[bool] = False
    """Whether each degree has a weight of its own, so that two forms agree only over all cells."""

    @abstractmethod
    def form(self, scheme: Scheme) -> ufl.Form:
        """Return the functional, in the scheme's fields."""

    def value(self, scheme: Scheme) -> float:
        """Evaluate it at a solved scheme."""
        return scheme.integrate(goal=self.form(scheme))["goal"]

    def adjoint_datum(self, scheme: Scheme) -> Arrays:
        """Return the Dirichlet datum of the adjoint problem, if the form is a reaction.

        A reaction is minus the scheme's residual, tested with that datum.
        """
        return {}

    def is_inner_flux(self, domain: Domain) -> bool:
        """Tell whether it needs a velocity that conserves mass inside the domain."""
        return False

    @property
    def subject(self) -> str:
        """What a message calls the thing that is measured."""
        return "this quantity"


@dataclass(frozen=True)
class FluxThrough(Term):
    """The flux through a part."""

    name = "a flux"

    part: Where
    out_of: Key | None

    @override
    def form(self, scheme: Scheme) -> ufl.Form:
        return quantities.flux(scheme, self.part, self.out_of)

    @override
    def is_inner_flux(self, domain: Domain) -> bool:
        record = record_of(domain)
        keys = self.part if isinstance(self.part, tuple) else (self.part,)
        known = tuple(key for key in keys if key in record.parts)
        return bool(total(domain.comm, record.parts.mask(known) & ~record.exterior))


@dataclass(frozen=True)
class ForceOn(Term):
    """The force on a part, times a vector."""

    name = "a force"

    part: Where
    along: Data

    @override
    def form(self, scheme: Scheme) -> ufl.Form:
        return quantities.force(scheme, self.part, scheme.data("along", self.along, 1))

    @override
    def adjoint_datum(self, scheme: Scheme) -> Arrays:
        along = scheme._coordinates.net(scheme.data("along", self.along, 1))
        return scheme._adjoint_datum(quantities.patches(scheme, self.part), along)


@dataclass(frozen=True)
class MeanOf(Term):
    """The mean of a field's component over a part, a region or the whole domain."""

    name = "a mean"

    field: str
    where: Where | None
    component: Component

    @override
    def form(self, scheme: Scheme) -> ufl.Form:
        integrals, measure = self._integrals(scheme)
        index = component_index(self.field, scheme._expression(self.field), self.component)
        return forms.constant(scheme.mesh, 1 / measure) * integrals[index]

    @override
    def adjoint_datum(self, scheme: Scheme) -> Arrays:
        if self.field != "pressure" or self.where is None or quantities.inside(scheme, self.where):
            return {}
        _, measure = self._integrals(scheme)
        datum = scheme._adjoint_datum(quantities.patches(scheme, self.where), scheme.n)
        return {unknown: values / measure for unknown, values in datum.items()}

    @property
    @override
    def subject(self) -> str:
        return repr(self.field)

    def _integrals(self, scheme: Scheme) -> tuple[list[ufl.Form], float]:
        """Return the integral of each component, and the area or volume that they are over."""
        integrals, of_one = quantities.integrals(scheme, self.field, self.where)
        return integrals, scheme.integrate(measure=of_one)["measure"]


@dataclass(frozen=True)
class ValueAt(Term):
    """A field's component at a point."""

    name = "a value at a point"

    field: str
    point: tuple[float, ...]
    component: Component

    @override
    def form(self, scheme: Scheme) -> ufl.Form:
        """Integrate against the L2 projection of Dirac's delta, in the cells round the point."""
        value = scheme._expression(self.field)
        number = component_index(self.field, value, self.component)
        index = list(np.ndindex(value.ufl_shape))[number]
        if len(self.point) != scheme.dim:
            raise InputError(f"the point {self.point} of a goal must have {scheme.dim} coordinates")
        degree = scheme._field_degree
        delta, cells = point_weight(scheme.mesh, np.array(self.point), degree)
        if (form := scheme._point_form(self.field, np.array(self.point))) is not None:
            return form
        dx = forms.on_cells(scheme.mesh, 1, cells)(degree=2 * degree)
        return (value[index] if index else value) * delta * dx

    @override
    def value(self, scheme: Scheme) -> float:
        """Evaluate it as `Solution.at` does, which warns of a value that the cells miss."""
        values = np.array([super().value(scheme)])
        return float(scheme._point_values(self.field, np.array([self.point]), values)[0])

    def is_mean_on(self, scheme: Scheme) -> bool:
        """Tell whether a scheme gives the value by a mean over many cells, as in a well's bore."""
        return scheme._point_form(self.field, np.array(self.point)) is not None

    @property
    @override
    def subject(self) -> str:
        return repr(self.field)


class _WallShear(Term):
    """A weighted wall shear stress. It is linear in the traction, once its direction is known."""

    @override
    def form(self, scheme: Scheme) -> ufl.Form:
        return wall_shear.integral(scheme, *self._weighted(scheme))

    @override
    def adjoint_datum(self, scheme: Scheme) -> Arrays:
        return wall_shear.adjoint_datum(scheme, *self._weighted(scheme))

    @abstractmethod
    def _weighted(self, scheme: Scheme) -> tuple[list[Patch], Expr]:
        """Return the patches that it is integrated over, and the weight."""


@dataclass(frozen=True)
class MeanWallShear(_WallShear):
    """The mean wall shear stress."""

    name = "a wall shear stress"

    where: Where | None

    @override
    def _weighted(self, scheme: Scheme) -> tuple[list[Patch], Expr]:
        patches = quantities.sheared(scheme, self.where)
        area = scheme.integrate(area=sum(1 * x.ds(degree=scheme.fine) for x in patches))["area"]
        return patches, forms.constant(scheme.mesh, 1 / area)


@dataclass(frozen=True)
class WallShearAt(_WallShear, ValueAt):
    """The wall shear stress at a point of a wall."""

    weighted_by_degree = True

    @override
    def value(self, scheme: Scheme) -> float:
        return Term.value(self, scheme)  # Its weight allows for a point just off the wall.

    @override
    def is_mean_on(self, scheme: Scheme) -> bool:
        return True  # It is a reaction, which tests the residual of the cells at the wall.

    @override
    def _weighted(self, scheme: Scheme) -> tuple[list[Patch], Expr]:
        if len(self.point) != scheme.dim:
            raise InputError(f"the point {self.point} of a goal must have {scheme.dim} coordinates")
        walls = quantities.sheared(scheme, None)
        return walls, wall_shear.point_weight(scheme, np.array(self.point))


def component_index(name: str, value: Expr, component: Component) -> int:
    """Number a component among those of a field, row by row."""
    choices = list(np.ndindex(value.ufl_shape))
    index = () if component is None else tuple(np.ravel(component).tolist())
    if index not in choices:
        wanted = f"component={choices[0] if len(choices[0]) != 1 else 0} or the like"
        if name == "vorticity" and len(value.ufl_shape) == 2:
            wanted = "component=(1, 0) for half the curl about z"
        raise InputError(
            f"a goal is one number, and {name!r} has the shape {value.ufl_shape}: give "
            f"{wanted if value.ufl_shape else 'no component'}, not {component!r}"
        )
    return choices.index(index)
