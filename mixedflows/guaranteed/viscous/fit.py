"""Velocity reconstruction: a conforming velocity with the exact divergence and boundary values.

The first guess has the scheme's flux through each facet, and conjugate gradients improve it along
directions without divergence. So every iterate gives a true bound, and no system is solved.
"""

from itertools import combinations

import basix
import numpy as np
from numpy.typing import NDArray

from mixedflows.discrete import reconstruction
from mixedflows.fem import forms
from mixedflows.guaranteed.nodes import NodeSums
from mixedflows.guaranteed.viscous.boundary import Dirichlet
from mixedflows.guaranteed.viscous.space import Pair, ScottVogeliusSpace
from mixedflows.runtime.parallel import total
from mixedflows.schemes.pseudostress.base import Pseudostress

STAGNATION_STEPS = 3
LEAST_GAIN = 0.01
"""The iteration stops when so many steps take less than this fraction off the squared distance."""

MOST_CG_STEPS = 200


def fit(
    s: Pseudostress, space: ScottVogeliusSpace, given: Dirichlet, target: Pair, scale: bool
) -> NDArray:
    """Return a conforming velocity near a pair. With `scale`, its multiples conform too."""
    comm = s.mesh.comm
    stiffness = space.stiffness()
    blocks = space.node_products()
    directions = _BlockJacobi(space, given, blocks)

    def apply(velocity: NDArray) -> NDArray:
        return velocity @ stiffness + space.drag_load(velocity)

    def dot(first: NDArray, second: NDArray) -> float:
        return total(comm, np.vdot(first, second))

    velocity = _first_guess(s, space, given, np.linalg.trace(blocks))
    gap = target - space.pair(velocity)
    residual = space.load(gap)
    squares = [total(comm, space.product(gap, gap))]
    direction = np.zeros_like(velocity)
    previous = 1.0
    for _ in range(MOST_CG_STEPS):
        preconditioned = directions.precondition(residual)
        descent = dot(residual, preconditioned)
        direction = preconditioned + descent / previous * direction
        image = apply(direction)
        previous = descent
        if not (descent > 0 and (curvature := dot(direction, image)) > 0):
            break
        velocity += descent / curvature * direction
        residual -= descent / curvature * image
        squares.append(squares[-1] - descent**2 / curvature)
        if (
            len(squares) > STAGNATION_STEPS
            and squares[-1] > (1 - LEAST_GAIN) * squares[-1 - STAGNATION_STEPS]
        ):
            break
    # No direction above changes the flux between two open boundaries.
    if scale and (curvature := dot(velocity, apply(velocity))) > 0:
        velocity *= 1 + dot(residual, velocity) / curvature
    return velocity


def _first_guess(
    s: Pseudostress, space: ScottVogeliusSpace, given: Dirichlet, weights: NDArray
) -> NDArray:
    """Average the postprocessed velocity at the nodes, and give each facet the scheme's flux."""
    nodes = space.nodes
    element = space.element
    broken, balanced = (
        np.tensordot(
            forms.by_cell(f.function_space, f.x.array),
            f.function_space.element.basix_element.tabulate(0, element.nodes)[0, ..., 0],
            (1, 1),
        )
        for f in (
            reconstruction.potential(s, s.velocity_gradient, s.u),
            reconstruction.facet_means(s, s.weak_gradient, s.u),
        )
    )
    averaged = given.values + np.einsum("nij,nj->ni", given.free, nodes.mean(broken.mT, weights))
    outer = averaged[nodes.numbers].mT
    wanted = np.where(given.sealed, given.normal_means, space.normal_means(balanced))
    # A facet's two cells agree on its flux only as well as the equations were solved.
    bubbles = nodes.mean(space.along_normals(wanted - space.normal_means(outer)).mT, weights)
    return space.extend((averaged + bubbles)[nodes.numbers].mT)


class _BlockJacobi:
    """Block Jacobi over the changes that keep the divergence and the boundary values.

    They are the nodes' free components, less the facets' bubbles that restore the fluxes; the
    cells' bubbles; and circulations round each ridge, which is a vertex in 2D and an edge in 3D.
    """

    def __init__(self, space: ScottVogeliusSpace, given: Dirichlet, blocks: NDArray) -> None:
        self.space = space
        element = space.element
        d = space.dim
        diagonal = space.nodes.sum(blocks)
        free = given.free
        size = np.linalg.trace(diagonal)[:, None, None]
        # The fixed directions get a multiple of the identity, so that each block is invertible.
        padded = free @ diagonal @ free + np.where(size, size * (np.eye(d) - free), np.eye(d))
        self._node_inverses = free @ np.linalg.inv(padded) @ free
        self._bubble_inverses = np.linalg.inv(space.products(element.bubble_blocks)[:, 0])

        self._ridges, self._circulations = _circulations(space)
        pulled = space.normals @ space.inverse.mT
        by_axis = space.products(element.facet_blocks).reshape(len(pulled), d + 1, d, d + 1, d)
        facets = np.einsum("cfigj,cgj->cfig", by_axis, pulled)
        facets = np.einsum("cfi,cfig->cfg", pulled, facets)
        energies = self._ridges.sum(np.vecdot(self._circulations @ facets, self._circulations))
        blocked = self._ridges.sum(((self._circulations != 0) & given.sealed[:, None]).sum(axis=2))
        self._ridge_inverses = 1 / np.where((blocked == 0) & (energies > 0), energies, np.inf)

    def precondition(self, load: NDArray) -> NDArray:
        """Return the sum of the best steps along each block of directions."""
        space = self.space
        element = self.space.element
        nodes = self.space.nodes
        ridges = self._ridges
        outer, bubbles = space.restrict(load)
        on_facets = space.normal_means(outer, element.facet_bubbles)
        at_nodes = nodes.sum((outer - space.along_normals(on_facets, element.facet_means)).mT)
        round_ridges = ridges.sum(np.einsum("crf,cf->cr", self._circulations, on_facets))

        outer = np.einsum("nij,nj->ni", self._node_inverses, at_nodes)[nodes.numbers].mT
        strengths = (self._ridge_inverses * round_ridges)[ridges.numbers]
        wanted = np.einsum("crf,cr->cf", self._circulations, strengths)
        outer = outer + space.along_normals(wanted - space.normal_means(outer))
        return space.extend(outer, np.einsum("cij,cj->ci", self._bubble_inverses, bubbles))


def _circulations(space: ScottVogeliusSpace) -> tuple[NodeSums, NDArray]:
    """Return the ridges, and the mean u.n of a unit flux round each: (cells, ridges, facets)."""
    mesh = space.mesh
    d = space.dim
    count = len(space.corners)
    mesh.topology.create_connectivity(d, d - 2)
    ends = basix.topology(mesh.basix_cell())[d - 2]
    numbers = mesh.topology.connectivity(d, d - 2).array.reshape(-1, len(ends))[:count]
    vertices = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][:count]]
    orientation = np.sign(np.linalg.det(space.jacobian))
    fluxes = np.zeros((count, len(ends), d + 1))
    for ridge, own in enumerate(ends):
        i, j = (facet for facet in range(d + 1) if facet not in own)
        # The sign of the permutation tells through which of the two facets the flux leaves.
        turn = orientation * (-1) ** sum(a > b for a, b in combinations([*own, i, j], 2))
        if d == 3:  # All cells must take the edge in one direction.
            turn *= np.sign(vertices[:, own[1]] - vertices[:, own[0]])
        fluxes[:, ridge, i] = turn
        fluxes[:, ridge, j] = -turn
    return NodeSums(mesh.topology.index_map(d - 2), numbers), fluxes / space.areas[:, None]
