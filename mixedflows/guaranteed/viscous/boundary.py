"""The essential conditions of a conforming velocity, and a Dirichlet lifting of what it misses."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from mixedflows.conditions import STRESS, VELOCITY, Prescribed
from mixedflows.data.patches import Patch
from mixedflows.discrete.viscous import ViscousScheme
from mixedflows.domain import geometry
from mixedflows.exceptions import InputError
from mixedflows.guaranteed.assumptions import SAME_VALUE, refuse_sides
from mixedflows.guaranteed.nodes import on_sides
from mixedflows.guaranteed.viscous.space import ScottVogeliusSpace
from mixedflows.runtime.parallel import maximum, total

PARALLEL = 1e-6
"""Facets whose normals differ by less than about this angle lie in one plane."""

SMOOTH = 1e-3
"""How far from zero, over its size, an edge's misfit may extrapolate to the edge's ends."""


class Dirichlet:
    """The components of the velocity that the conditions fix. Refuses values that conflict.

    Attributes:
        sides: The facets with a given velocity, as (cell, local facet) rows.
        sealed: Flags the sides of each cell whose flux is given: those above, and `Slip`.
        normal_means: The mean of the given u.n on the sides of each cell.
        values: The given velocity at each node, or zero.
        free: The projector on the components that are not given, at each node.
        speed: The largest component of the velocity, given or found.
        homogeneous: Whether all given values are zero.
    """

    def __init__(
        self, s: ViscousScheme, space: ScottVogeliusSpace, patches: Sequence[Patch]
    ) -> None:
        self.space = space
        element = space.element
        d = s.dim
        points = np.concatenate([element.nodes[element.facet_nodes], element.facet_points], axis=1)
        given = [patch for patch in patches if patch.is_dirichlet]
        found = [on_sides(s, s.given_velocity(patch), patch.sides, points) for patch in given]
        values = np.concatenate([np.empty((0, *points.shape[1:])), *found])
        at_nodes, self._samples = np.split(values, [element.facet_nodes.shape[1]], axis=1)
        self.sides = _sides(patches, VELOCITY, VELOCITY)
        slip = _sides(patches, VELOCITY, STRESS)
        self._refuse(~np.isfinite(values), "the given velocity is not finite")
        largest = maximum(s.mesh.comm, np.abs(values))
        self.speed = max(largest, maximum(s.mesh.comm, np.abs(s.u.x.array)))
        self.homogeneous = largest <= 1e-14 * self.speed

        self.sealed = np.zeros(space.areas.shape, dtype=bool)
        self.sealed[*self.sides.T] = self.sealed[*slip.T] = True
        self.normal_means = np.zeros(space.areas.shape)
        self.normal_means[*self.sides.T] = np.vecdot(
            element.facet_weights @ self._samples, space.normals[*self.sides.T]
        )

        nodes = self._nodes(self.sides)
        pressure = _sides(patches, STRESS, VELOCITY)
        self.values = space.nodes.mean(at_nodes, np.ones(nodes.shape), nodes)
        self._refuse(
            np.abs(at_nodes - self.values[nodes]) > SAME_VALUE * self.speed,
            "the given velocity jumps, so that the flow has no finite energy,",
        )
        along_normal = space.normals[..., None] * space.normals[..., None, :]
        fixed = self._at_nodes(slip, along_normal[*slip.T])
        fixed += self._at_nodes(pressure, np.eye(d) - along_normal[*pressure.T])
        self._refuse(
            np.abs(fixed[nodes] @ at_nodes[..., None]) > SAME_VALUE * self.speed,
            "the given velocity crosses a Slip wall, or runs along a Pressure boundary, that it "
            "meets",
        )
        fixed += self._at_nodes(self.sides, np.tile(np.eye(d), (len(self.sides), 1, 1)))
        self.free = np.tile(np.eye(d), (len(fixed), 1, 1))
        held = fixed.any(axis=(1, 2))
        # The free directions are the null space of the summed projectors.
        strengths, axes = np.linalg.eigh(fixed[held])
        self.free[held] = (axes * (strengths < PARALLEL**2)[:, None]) @ axes.mT

    def require_balance(self) -> None:
        """Refuse a net flux, with which a closed domain has no flow."""
        comm = self.space.mesh.comm
        areas = self.space.areas
        net = total(comm, self.normal_means * areas)
        if abs(net) > SAME_VALUE * self.speed * total(comm, areas[self.sealed]):
            raise InputError(
                f"there is no guaranteed bound: the velocity data have a net outward flux of "
                f"{net:.4g}, which no flow in a closed domain has. Balance them, or add an Outlet"
            )

    def lifting(self, velocity: NDArray) -> NDArray:
        """Bound, in each cell, the norm of a divergence-free lifting of v's misfit."""
        space = self.space
        (cells, facets) = self.sides.T
        traces = space.element.traces[facets] @ velocity[cells, :, : space.element.outer].mT
        misfit = self._samples - traces
        noise = SAME_VALUE * max(self.speed, maximum(space.mesh.comm, np.abs(velocity)))
        if space.dim == 2:
            return np.bincount(cells, self._lift_edges(misfit, noise), len(velocity))
        self._refuse(
            np.abs(misfit) > noise,
            f"in 3D the given velocity must be a polynomial of degree {space.element.degree} at "
            "most on each facet, and is none",
        )
        return np.zeros(len(velocity))

    def _lift_edges(self, misfit: NDArray, noise: float) -> NDArray:
        """Extend each edge's misfit linearly to zero at the opposite vertex, as e.

        Its divergence has mean zero, so a field that vanishes round the triangle takes it away. The
        inf-sup constant is at least r / 2R (Costabel and Dauge), for the inscribed circle and the
        concentric one that holds the triangle. The least height gives Friedrichs' constant.
        """
        space = self.space
        (cells, facets) = self.sides.T
        weights = space.element.facet_weights
        along = space.element.facet_points[0, :, 1]
        basis = legendre.legvander(2 * along - 1, len(along) - 1)
        series = np.linalg.inv(basis)
        ends = legendre.legval([-1, 1], series).T @ misfit
        size = np.abs(misfit).max(axis=(1, 2), keepdims=True)
        self._refuse(
            np.abs(ends) > SMOOTH * size + 2 * noise,
            "the given velocity jumps or has a kink within the facet, or the facet is too long for "
            "it,",
        )
        derivative = 2 * basis[:, :-1] @ legendre.legder(series) @ misfit

        corners = space.corners[cells]
        lengths = space.areas[cells]
        area = space.volumes[cells]
        rows = np.arange(len(cells))
        first, second = geometry.simplex_facets(corners)[rows, facets].swapaxes(0, 1)
        tangent = np.broadcast_to((second - first)[:, None], misfit.shape)
        ray = (first - corners[rows, facets])[:, None] + along[:, None] * tangent
        # The extension's derivatives are known along the ray from the vertex and along the edge.
        gradient = np.stack([misfit, derivative], 3) @ np.linalg.inv(np.stack([ray, tangent], 3))
        viscosity = space.viscosity[cells]
        drag = np.linalg.eigvalsh(space.drag[cells])[:, -1]
        energy = viscosity * ((gradient**2).sum(axis=(2, 3)) @ weights)
        energy += drag * ((misfit**2).sum(axis=2) @ weights) / 2
        divergence = np.linalg.trace(gradient) ** 2 @ weights

        perimeter = lengths.sum(axis=1)
        incentre = lengths[:, None] @ corners / perimeter[:, None, None]
        inf_sup = area / perimeter / np.linalg.norm(corners - incentre, axis=2).max(axis=1)
        height = 2 * area / lengths.max(axis=1)
        stiffness = viscosity + drag * (height / np.pi) ** 2
        return np.sqrt(area * energy) + np.sqrt(area * stiffness * divergence) / inf_sup

    def _nodes(self, sides: NDArray) -> NDArray:
        return self.space.nodes.numbers[sides[:, :1], self.space.element.facet_nodes[sides[:, 1]]]

    def _at_nodes(self, sides: NDArray, tensors: NDArray) -> NDArray:
        """Add the tensor of each side to all of its nodes."""
        nodes = self._nodes(sides)
        return self.space.nodes.sum(np.repeat(tensors[:, None], nodes.shape[1], axis=1), nodes)

    def _refuse(self, faults: NDArray, why: str) -> None:
        flagged = faults.any(axis=tuple(range(1, faults.ndim)))
        refuse_sides(self.space.mesh, self.sides[flagged], why)


def _sides(patches: Sequence[Patch], normal: Prescribed, tangential: Prescribed) -> NDArray:
    chosen = (p.sides for p in patches if p.normal is normal and p.tangential is tangential)
    return np.concatenate([np.empty((0, 2), np.int32), *chosen])
