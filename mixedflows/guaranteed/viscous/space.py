"""The Scott-Vogelius space on a mesh, with the product of viscosity |G|^2 + u . drag u.

Velocities are held cell by cell, as arrays shaped (owned cells, d, nodes). With J a cell's
Jacobian, the Piola map v = J v_ref keeps the divergence, and so serves every cell.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.fem import forms, spaces
from mixedflows.guaranteed.nodes import NodeSums
from mixedflows.guaranteed.viscous.element import GramBlocks, Modes, scott_vogelius


class Pair(NamedTuple):
    """A velocity and what stands for its gradient, in the element's orthonormal modes.

    Attributes:
        gradient: Shaped (cells, d, d, modes).
        value: Shaped (cells, d, modes).
    """

    gradient: NDArray
    value: NDArray

    def __sub__(self, other: "Pair") -> "Pair":
        return Pair(self.gradient - other.gradient, self.value - other.value)


class ScottVogeliusSpace:
    """The space on a scheme's mesh.

    Args:
        s: The scheme.
        viscosity: One number for each owned cell.
        drag: One tensor for each owned cell.

    Attributes:
        corners: The cells' vertices.
        volumes: Their volumes.
        areas: Their facets' areas.
        normals: Their facets' outward unit normals, shaped (cells, facets, d).
        nodes: The outer nodes, which cells share.
    """

    def __init__(self, s: Scheme, viscosity: NDArray, drag: NDArray) -> None:
        self.mesh = s.mesh
        self.dim = s.dim
        self.viscosity = viscosity
        self.drag = drag
        self.element = element = scott_vogelius(s.dim, s.degree)
        self.corners = geometry.corners(s.mesh, s.dim, slice(len(viscosity)))
        self.volumes = geometry.volumes(self.corners)
        self.jacobian = (self.corners[:, 1:] - self.corners[:, :1]).mT.copy()
        self.inverse = np.linalg.inv(self.jacobian)
        # The gradients of the barycentric coordinates, whose lengths are one over the heights.
        inward = np.concatenate([-self.inverse.sum(axis=1, keepdims=True), self.inverse], axis=1)
        inverse_heights = np.linalg.norm(inward, axis=2)
        self.areas = s.dim * self.volumes[:, None] * inverse_heights
        self.normals = -inward / inverse_heights[..., None]
        dofmap = spaces.function_space(s.mesh, ("Lagrange", element.degree)).dofmap
        self.nodes = NodeSums(dofmap.index_map, dofmap.list[: len(viscosity), : element.outer])

        self._metric = _scaled(viscosity * self.volumes, self.inverse @ self.inverse.mT)
        self._mass = _scaled(self.volumes, drag)

    def extend(self, outer: NDArray, bubbles: NDArray | None = None) -> NDArray:
        """Return the velocity with some outer values, and some amounts of the cells' bubbles."""
        inner = np.tensordot(self.inverse @ outer, self.element.extension, ((1, 2), (2, 3)))
        if bubbles is not None:
            inner += np.tensordot(bubbles, self.element.bubbles, (1, 2))
        return np.concatenate([outer, self.jacobian @ inner], axis=2)

    def restrict(self, load: NDArray) -> tuple[NDArray, NDArray]:
        """Apply the transpose of `extend`."""
        outer, inner = np.split(load, [self.element.outer], axis=2)
        inner = self.jacobian.mT @ inner
        carried = self.inverse.mT @ np.tensordot(inner, self.element.extension)
        return outer + carried, np.tensordot(inner, self.element.bubbles)

    def normal_means(self, outer: NDArray, weights: NDArray | None = None) -> NDArray:
        """Return the mean of v.n on each facet, or its sum with other weights on the nodes."""
        weights = self.element.facet_means if weights is None else weights
        return np.einsum("cif,cfi->cf", np.tensordot(outer, weights, (2, 1)), self.normals)

    def along_normals(self, amounts: NDArray, shapes: NDArray | None = None) -> NDArray:
        """Return the facets' bubbles with some means of v.n, or other shapes along the normals."""
        shapes = self.element.facet_bubbles if shapes is None else shapes
        return np.tensordot(self.normals * amounts[..., None], shapes, (1, 0))

    def pair(self, velocity: NDArray, modes: Modes | None = None) -> Pair:
        """Return a velocity with its own gradient. By default it is one of this space."""
        values, derivatives = modes or self.element.modes
        gradient = self.inverse.mT[:, None] @ np.tensordot(velocity, derivatives, (2, 2))
        return Pair(gradient, np.tensordot(velocity, values, (2, 1)))

    def pair_of(self, velocity: fem.Function, gradient: fem.Function | None = None) -> Pair:
        """Express a discontinuous velocity, with its own gradient unless another is given."""
        if gradient is None:
            return self.pair(*self._coefficients(velocity))
        (u, modes), (g, tensor_modes) = map(self._coefficients, (velocity, gradient))
        g = np.tensordot(g, tensor_modes.values[: modes.derivatives.shape[1]], (2, 1))
        g = g.reshape(len(g), self.dim, self.dim, g.shape[2])
        return Pair(g, np.tensordot(u, modes.values, (2, 1)))

    def _coefficients(self, function: fem.Function) -> tuple[NDArray, Modes]:
        modes = self.element.modes_of(function.function_space.element.basix_element)
        return forms.by_cell(function.function_space, function.x.array).mT, modes

    def product(self, first: Pair, second: Pair) -> NDArray:
        """Return the product of two pairs in each cell."""
        viscous = np.einsum("cijm,cijm->c", first.gradient, second.gradient)
        drag = np.einsum("cim,cim->c", self._mass @ first.value, second.value)
        return self.viscosity * self.volumes * viscous + drag

    def load(self, pair: Pair) -> NDArray:
        """Return the product of a pair with each basis function of each cell."""
        values, derivatives = self.element.modes
        pulled = _scaled(self.viscosity * self.volumes, self.inverse)[:, None] @ pair.gradient
        return np.tensordot(pulled, derivatives) + self._mass @ np.tensordot(pair.value, values, 1)

    def stiffness(self) -> NDArray:
        """Return each cell's matrix of the viscous term, which is that of every component."""
        return np.tensordot(self._metric, self.element.stiffness)

    def drag_load(self, velocity: NDArray) -> NDArray:
        """Return the drag's term of `load` for a velocity of this space."""
        return self._mass @ np.tensordot(velocity, self.element.mass, 1)

    def products(self, blocks: GramBlocks) -> NDArray:
        """Carry reference fields to each cell; return (cells, groups, fields, fields)."""
        lengths = self.jacobian.mT @ self.jacobian
        viscous = np.tensordot(np.einsum("cij,cab->cijab", lengths, self._metric), blocks[0], 4)
        return viscous + np.tensordot(self.jacobian.mT @ self._mass @ self.jacobian, blocks.mass)

    def node_products(self) -> NDArray:
        """Return those of the unit vectors at each outer node, shaped (cells, nodes, d, d)."""
        inverse = self.inverse[:, None]
        return inverse.mT @ self.products(self.element.node_blocks) @ inverse


def _scaled(factors: NDArray, tensors: NDArray) -> NDArray:
    return factors[:, None, None] * tensors
