"""Where a function of x is rough: it jumps, or has a feature too thin for a cell's polynomials.

The test is the decay of the error of polynomial approximation, as in the smoothness indicators of
hp-adaptivity. Two more degrees remove most of that error from a function that a cell resolves, and
little from any other. The error is sampled by quasi-Monte Carlo, at points that differ among the
cells, so that a thin layer cannot slip between them all along a row of a regular mesh.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.data.formula import Formula
from mixedflows.data.point_sets import PointSet, point_set
from mixedflows.data.values import Range, Role
from mixedflows.domain import geometry, mapping
from mixedflows.runtime.parallel import maximum, together

SAMPLE_BUDGET = {"cells": 2**17, "facets": 2**14}
"""How many points a function is sampled at, unless the mesh needs more."""

SCREENING_POINTS = 16
"""The fewest in a simplex. They only tell which simplices deserve a closer look."""

TESTING_POINTS = 128
"""The fewest for that look."""

MOST_POINTS = 4096
"""The most in a simplex."""

SUSPECT = 0.02
"""Screening passes a function if a quadratic leaves less than this fraction of its variation."""

SLOW_DECAY = 0.25
"""A function is rough if two more degrees leave more than this fraction of the error."""

FIT_DEGREE = 4
"""The degree of the polynomials that quadrature is taken to resolve."""

NOISE_FLOORS = 1e-4, 1e-10
"""An error is none if below these fractions of the variation in a simplex, and of the size."""

BISECTIONS = 40
"""After so many, what is left of the change of a continuous function is nothing."""

type Batch = tuple[NDArray, NDArray, NDArray, NDArray]
"""For each sample: the number of its simplex, the true value, the scheme's value, and a weight."""


@dataclass(frozen=True, eq=False)
class SampledFunction:
    """A function of x that a sampler has read. Nothing is evaluated until it is asked for.

    Attributes:
        name: What messages call the datum.
        function: Takes points as columns, and returns values with the points last.
        fit: The polynomials that stand in for a function written with NumPy, or None for UFL.
        allowed: The values that the datum may take.
        role: What the datum is in the equations.
        mesh: The mesh.
        where: The owned cells, or the (cell, local facet) rows, on which it is needed.
    """

    name: str
    function: Callable[[NDArray], NDArray]
    fit: fem.Function | None
    allowed: Range
    role: Role
    mesh: Mesh
    where: NDArray

    @property
    def cells(self) -> NDArray:
        """The cell of each simplex."""
        return self.where if self.where.ndim == 1 else self.where[:, 0]

    def corners(self) -> NDArray[np.float64]:
        """Return the vertices of the simplices."""
        corners = geometry.corners(self.mesh, self.mesh.topology.dim, self.cells)
        if self.where.ndim == 1:
            return corners
        return geometry.simplex_facets(corners)[np.arange(len(corners)), self.where[:, 1]]

    @cached_property
    def values(self) -> NDArray[np.float64]:
        """One value in each simplex. Collective."""
        with together(self.mesh.comm):
            found = [(i, self._at(i, x[-1:])[:, 0]) for i, x, _ in self._groups(self._dim + 2)]
        shape = max(self.mesh.comm.allgather(found[0][1].shape[1:] if found else ()), key=len)
        values = np.empty((len(self.where), *shape))
        for chosen, rows in found:
            values[chosen] = rows
        return values

    @cached_property
    def is_positive(self) -> bool:
        """Whether no value is zero or less, as for a coefficient. Collective."""
        with together(self.mesh.comm):
            signed = any((true <= 0).any() for _, true, _, _ in self.samples())
        return not self.mesh.comm.allreduce(bool((self.values <= 0).any() or signed))

    @cached_property
    def rough(self) -> NDArray[np.intp]:
        """The simplices in which the scheme misses a part of the function. Collective."""
        return np.flatnonzero(self.roughness(self.fit))

    def roughness(self, fit: fem.Function | None = None) -> NDArray[np.float64]:
        """Return the error in each simplex, over the function's size, or 0 if smooth. Collective.

        Args:
            fit: The polynomials whose error it is. Default: the best ones of `FIT_DEGREE`.
        """
        errors, sizes = np.zeros((2, len(self.where)))
        degree = FIT_DEGREE if fit is None else min(fit.ufl_element().degree, FIT_DEGREE)
        count = self._count
        with together(self.mesh.comm), np.errstate(all="ignore"):
            suspects = np.full(len(self.where), count >= TESTING_POINTS)
            for chosen, x, points in self._groups(count) if count < TESTING_POINTS else ():
                true = self._rows(self._at(chosen, x))
                sizes[chosen] = _rms(true)
                variation = _rms(true - true.mean(axis=2, keepdims=True))
                least = SUSPECT * variation + NOISE_FLOORS[1] * sizes[chosen]
                suspects[chosen] = _rms(true - points.fit(true, 2)) > least
            for chosen, x, points in self._groups(max(count, TESTING_POINTS), suspects):
                true = self._rows(self._at(chosen, x))
                sizes[chosen] = _rms(true)
                if fit is None:
                    error = _rms(true - points.fit(true, degree))
                else:
                    error = _rms(true - self._rows(self._fitted(fit, chosen, x)))
                least = SLOW_DECAY * _rms(true - points.fit(true, max(degree - 2, 0)))
                least += NOISE_FLOORS[0] * _rms(true - true.mean(axis=2, keepdims=True))
                errors[chosen] = np.where(error > least, error, 0)
        if self.allowed is Range.FINITE:  # A load's tail is nothing, but a coefficient's may seal.
            sizes[:] = maximum(self.mesh.comm, sizes[np.isfinite(sizes)])
        rough = errors > NOISE_FLOORS[1] * sizes
        return np.divide(errors, sizes, out=np.zeros_like(errors), where=rough & (sizes > 0))

    def samples(self) -> Iterator[Batch]:
        """Sample the rough simplices, once `rough` is known."""
        flags = np.zeros(len(self.where), dtype=bool)
        flags[self.rough] = True
        for chosen, x, points in self._groups(max(self._count, TESTING_POINTS), flags):
            true = self._at(chosen, x)
            taken = (
                self._resolved(true, points)
                if self.fit is None
                else self._fitted(self.fit, chosen, x)
            )
            simplices = np.repeat(chosen, len(x))
            shape = (-1, *true.shape[2:])
            yield simplices, true.reshape(shape), taken.reshape(shape), np.ones(len(simplices))

    def jumps(self, least: float) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """Find rough simplices in which the function jumps by some amount, and the places.

        Bisection between its two most unlike samples closes in on a jump, and on nothing else.
        """
        found = [(np.zeros(0, dtype=np.intp), np.zeros((0, 3)))]
        rough = self.roughness() > 0
        with together(self.mesh.comm):
            for chosen, x, _ in self._groups(max(self._count, TESTING_POINTS), rough):
                rows = self._rows(self._at(chosen, x))
                first = np.abs(rows - rows[..., :1]).sum(axis=1).argmax(axis=1)
                places = self._places(chosen, x).reshape(3, len(chosen), -1)
                a = places[..., 0]
                b = places[:, np.arange(len(chosen)), first]
                for _ in range(BISECTIONS):
                    middle = (a + b) / 2
                    lower = self._change(a, middle) > self._change(middle, b)
                    a = np.where(lower, a, middle)
                    b = np.where(lower, middle, b)
                persists = self._change(a, b) > least
                found.append((chosen[persists], a.T[persists]))
        simplices, places = map(np.concatenate, zip(*found, strict=True))
        return simplices, places

    def _change(self, a: NDArray, b: NDArray) -> NDArray[np.float64]:
        return np.abs(self.function(a) - self.function(b)).reshape(-1, a.shape[1]).max(axis=0)

    def switching(self, tolerance: float) -> NDArray[np.intp]:
        """Find the simplices in which a formula may change its branch, however thin that is.

        A polynomial keeps its sign in a simplex if its Bernstein coefficients do.

        Args:
            tolerance: How far, relative to a simplex, a change may lie from one of its facets.
        """
        flags = np.zeros(len(self.where), dtype=bool)
        if isinstance(self.function, Formula) and (switches := self.function.switches):
            for chosen, x, points in self._groups(TESTING_POINTS):
                levels = switches(self._places(chosen, x)).reshape(-1, len(chosen), len(x))
                with np.errstate(all="ignore"):
                    coefficients = points.coefficients(levels, FIT_DEGREE)
                    doubt = 10 * np.abs(levels - points.fit(levels, FIT_DEGREE)).max(axis=2)
                    slack = tolerance * np.abs(levels).max(axis=2) - doubt
                    one_sign = np.minimum(-coefficients.min(axis=2), coefficients.max(axis=2))
                flags[chosen] = (one_sign > slack).any(axis=0)
        return np.flatnonzero(flags)

    @property
    def _dim(self) -> int:
        return self.mesh.topology.dim - (self.where.ndim - 1)

    @cached_property
    def _nodes(self) -> NDArray[np.int32]:
        return self.mesh.geometry.dofmaps[0]  # DOLFINx copies it at each call.

    @cached_property
    def _count(self) -> int:
        """The number of points in a simplex, a power of two. Collective."""
        simplices = max(self.mesh.comm.allreduce(len(self.where)), 1)
        count = SAMPLE_BUDGET["cells" if self.where.ndim == 1 else "facets"] / simplices
        return int(np.clip(2 ** np.floor(np.log2(count)), SCREENING_POINTS, MOST_POINTS))

    @cached_property
    def _kinds(self) -> NDArray[np.int16]:
        """For each simplex, its set of points times four, plus its local number if a facet."""
        sets = np.clip(MOST_POINTS // self._count, 4, 64)
        # A hash of the cell's place is the same on any partition.
        heights = self.mesh.geometry.x @ np.sqrt([2, 3, 5])
        places = heights[self._nodes[self.cells]].sum(axis=1)
        kinds = 4 * (np.frexp(places)[0] * 2**36 % sets).astype(np.int16)
        return kinds if self.where.ndim == 1 else kinds + self.where[:, 1].astype(np.int16)

    def _groups(
        self, count: int, among: NDArray | bool = True
    ) -> Iterator[tuple[NDArray, NDArray, PointSet]]:
        """Yield batches of simplices, their points in the reference cell, and the set of those."""
        vertices = basix.geometry(self.mesh.basix_cell())
        wanted = np.flatnonzero(np.broadcast_to(among, len(self.where)))
        kinds = self._kinds[wanted]
        for kind in np.unique(kinds).tolist():
            number, facet = divmod(kind, 4)
            points = point_set(self._dim, count, number)
            own = vertices if self.where.ndim == 1 else np.delete(vertices, facet, axis=0)
            chosen = wanted[kinds == kind]
            for batch in np.array_split(chosen, 1 + len(chosen) * count // 2**15):
                yield batch, points.barycentric @ own, points

    def _places(self, chosen: NDArray, x: NDArray) -> NDArray:
        """Map reference points into some simplices' cells; return them as columns."""
        cells = self.cells[chosen]
        if self.where.ndim == 2 or mapping.is_curved(self.mesh):
            return mapping.push_forward(self.mesh, cells, x).reshape(-1, 3).T
        # Inside straight cells no coordinate need be exact, and one product does it all.
        vertices = self.mesh.geometry.x.take(self._nodes[cells], axis=0)
        by_axis = np.moveaxis(vertices, 2, 0).reshape(-1, vertices.shape[1])
        return (by_axis @ mapping.barycentric(x).T).reshape(3, -1)

    def _at(self, chosen: NDArray, x: NDArray) -> NDArray[np.float64]:
        """Evaluate at reference points; return (simplices, points, components...)."""
        with np.errstate(all="ignore"):
            values = self.function(self._places(chosen, x))
        return np.moveaxis(values, -1, 0).reshape(len(chosen), len(x), *values.shape[:-1])

    def _fitted(self, fit: fem.Function, chosen: NDArray, x: NDArray) -> NDArray[np.float64]:
        """Evaluate the scheme's polynomials likewise. A constant one may be infinite."""
        space = fit.function_space
        nodal = fit.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[self.cells[chosen]]]
        with np.errstate(invalid="ignore"):
            values = space.element.basix_element.tabulate(0, x)[0, :, :, 0] @ nodal
        values = np.where((nodal == nodal[:, :1]).all(axis=1, keepdims=True), nodal[:, :1], values)
        return values.reshape(len(chosen), len(x), *space.value_shape)

    def _resolved(self, true: NDArray, points: PointSet) -> NDArray[np.float64]:
        """Return what a scheme makes of the samples of a formula.

        Of a load it sees a polynomial. A polynomial flow cannot follow a coefficient's jump, and
        feels it as one value for the whole cell.
        """
        rows = self._rows(true)
        if self.allowed is Range.FINITE:
            return points.fit(rows, FIT_DEGREE).mT.reshape(true.shape)
        median = np.argsort(rows.sum(axis=1), axis=1)[:, true.shape[1] // 2]
        return np.broadcast_to(true[np.arange(len(true)), median, None], true.shape)

    def _rows(self, values: NDArray) -> NDArray[np.float64]:
        """Arrange values as (simplices, components, points). Invert those that may be infinite."""
        if self.allowed is Range.POSITIVE_OR_INFINITE and values.ndim == 2:
            with np.errstate(divide="ignore"):
                values = 1 / values
        return values.reshape(*values.shape[:2], -1).mT


def _rms(rows: NDArray) -> NDArray[np.float64]:
    return np.sqrt(np.einsum("cip,cip->c", rows, rows) / rows.shape[2])
