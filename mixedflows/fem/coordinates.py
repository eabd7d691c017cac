"""The measures and differential operators of a mesh, in Cartesian or in cylindrical coordinates.

A plane mesh can be the meridian section of a body of revolution, in which nothing depends on the
angle and nothing swirls. Spaces and solvers then stay those of the plane, and three things change:

- Every measure holds the circumference 2 pi r, so that an integral is that over the whole body.
- A velocity stretches the circles round the axis, at the hoop rate u_r / r.
- Tensors are 3 by 3, with the hoop entry last. The laws of viscosity take them as they are.

The weak forms are those of the weighted Sobolev spaces, after Bernardi, Dauge and Maday (1999).
"""

from functools import cached_property
from typing import Any, override

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import revolution
from mixedflows.domain.domain import Domain, record_of
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr


class Coordinates:
    """Cartesian coordinates, in which each method is UFL's own or changes nothing.

    Attributes:
        axis: The coordinate that runs along the axis of revolution, if there is one.
    """

    axis: int | None = None

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    @property
    def revolved(self) -> bool:
        """Whether there is an axis."""
        return self.axis is not None

    # Measures.

    @property
    def weight(self) -> Expr | int:
        """The density of the body's measure, over that of the mesh."""
        return 1

    def weight_at(self, x: NDArray) -> NDArray[np.float64]:
        """Return it at points, whose coordinates lie along the last axis."""
        return revolution.circumference(x, self.axis)

    def weighted(self, measure: ufl.Measure) -> ufl.Measure:
        """Turn a measure of the mesh into that of the body."""
        return measure

    def on_cells(self, cells: NDArray) -> ufl.Measure:
        """Return the body's measure of some owned cells."""
        return self.weighted(forms.on_cells(self.mesh, 1, cells))

    def on_sides(self, sides: NDArray, label: int = 1) -> ufl.Measure:
        """Return that of some (cell, local facet) rows."""
        return self.weighted(forms.on_sides(self.mesh, label, sides))

    # Operators.

    def hoop(self, u: Expr) -> Expr:
        """Return the rate at which a velocity stretches the circles round the axis."""
        return ufl.zero()

    def grad(self, u: Expr) -> Expr:
        """Return the gradient of a vector."""
        return ufl.grad(u)

    def div(self, value: Expr) -> Expr:
        """Return the divergence of a vector, or of each row of a tensor."""
        return ufl.div(value)

    def net(self, vector: Expr) -> Expr:
        """Return what is left of a vector when it is averaged round the axis."""
        return vector

    def fading(self, length: Expr) -> Expr | int:
        """Return a factor that falls to zero within a length of the axis, and cancels 1 / r."""
        return 1

    # Tensors.

    @property
    def trace_free_size(self) -> int:
        """The number of independent entries of a tensor of trace zero."""
        return self.mesh.topology.dim**2 - 1

    def trace_free(self, entries: Expr) -> Expr:
        """Return the tensor of trace zero that has these entries, row by row."""
        return forms.trace_free(entries)

    def in_plane(self, tensor: Expr) -> Expr:
        """Return the part of a tensor that acts on the mesh's own vectors."""
        return tensor

    def embedded(self, tensor: Expr, hoop: Expr | float = 0) -> Expr:
        """Undo `in_plane`, given the hoop entry."""
        return tensor


class Cylindrical(Coordinates):
    """The coordinates of a body of revolution.

    Args:
        mesh: The meridian section.
        axis: The coordinate that runs along the axis. The other one is the radius r.
        tolerance: The radius up to which a point lies on the axis.

    Attributes:
        radial: The unit vector that points away from the axis.
    """

    axis: int

    def __init__(self, mesh: Mesh, axis: int, tolerance: float) -> None:
        super().__init__(mesh)
        self.axis = axis
        self.r = ufl.SpatialCoordinate(mesh)[1 - axis]
        self.radial = ufl.as_vector([int(i != axis) for i in range(2)])
        self._tolerance = tolerance

    @property
    @override
    def weight(self) -> Expr:
        return 2 * ufl.pi * self.r

    @override
    def weighted(self, measure: ufl.Measure) -> ufl.Measure:
        degree = measure.metadata().get("quadrature_degree")
        weighted = _WeightedMeasure(measure, self.weight)
        return weighted if degree is None else weighted(degree=degree)

    @override
    def hoop(self, u: Expr) -> Expr:
        return u[1 - self.axis] / self.r

    @override
    def grad(self, u: Expr) -> Expr:
        """On the axis, u_r / r is its limit, the radial derivative."""
        i = 1 - self.axis
        on_axis = self._on_axis
        hoop = (1 - on_axis) / (self.r + on_axis) * u[i] + on_axis * ufl.grad(u)[i, i]
        return self.embedded(ufl.grad(u), hoop)

    @cached_property
    def _on_axis(self) -> Expr:
        return ufl.conditional(ufl.le(self.r, forms.constant(self.mesh, self._tolerance)), 1, 0)

    @override
    def div(self, value: Expr) -> Expr:
        if len(value.ufl_shape) == 1:
            return ufl.div(value) + self.hoop(value)
        plane = self.in_plane(value)
        return ufl.div(plane) + (plane * self.radial - value[2, 2] * self.radial) / self.r

    @override
    def net(self, vector: Expr) -> Expr:
        return ufl.as_vector([vector[i] if i == self.axis else 0 for i in range(2)])

    @override
    def fading(self, length: Expr) -> Expr:
        return ufl.min_value(self.r / length, 1)

    @property
    @override
    def trace_free_size(self) -> int:
        return 4

    @override
    def trace_free(self, entries: Expr) -> Expr:
        a, b, c, d = entries
        return ufl.as_tensor([[a, b, 0], [c, d, 0], [0, 0, -a - d]])

    @override
    def in_plane(self, tensor: Expr) -> Expr:
        return ufl.as_tensor([[tensor[i, j] for j in range(2)] for i in range(2)])

    @override
    def embedded(self, tensor: Expr, hoop: Expr | float = 0) -> Expr:
        return ufl.as_tensor([*([tensor[i, 0], tensor[i, 1], 0] for i in range(2)), [0, 0, hoop]])


def coordinates_of(domain: Domain) -> Coordinates:
    """Return those of a domain. Collective."""
    axis = record_of(domain).symmetry.axis
    if axis is None:
        return Coordinates(domain.mesh)
    return Cylindrical(domain.mesh, axis, revolution.tolerance(domain.mesh, axis))


def unweighted(measure: ufl.Measure) -> ufl.Measure:
    """Return the mesh's own measure, in which bases are orthonormal and the axis has a length."""
    return ufl.Measure.reconstruct(measure)


class _WeightedMeasure(ufl.Measure):
    """A measure that multiplies its integrands by a linear weight, with one more degree for it."""

    __slots__ = ("_weight",)

    def __init__(self, measure: ufl.Measure, weight: Expr) -> None:
        super().__init__(
            measure.integral_type(),
            domain=measure.ufl_domain(),
            subdomain_id=measure.subdomain_id(),
            metadata=measure.metadata(),
            subdomain_data=measure.subdomain_data(),
        )
        self._weight = weight

    @override
    def reconstruct(self, *args: Any, **changes: Any) -> ufl.Measure:
        return _WeightedMeasure(super().reconstruct(*args, **changes), self._weight)

    @override
    def __call__(self, *args: Any, degree: int | None = None, **changes: Any) -> ufl.Measure:
        return super().__call__(*args, degree=None if degree is None else degree + 1, **changes)

    @override
    def __rmul__(self, integrand: Expr | float) -> ufl.Form:
        two_sided = self.integral_type() == "interior_facet"
        return integrand * (self._weight("+") if two_sided else self._weight) * unweighted(self)
