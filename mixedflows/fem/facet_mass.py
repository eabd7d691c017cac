"""The mass matrix of polynomials on facets, where a weight has made it block diagonal."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.domain import geometry


class FacetMass:
    """One small block for each of some facets. Setting it up is collective.

    Args:
        space: That of the polynomials.
        dofs: Its local dofs on those facets, with a row for each.
        product: Multiplies the matrix by a function, and returns the local vector.
    """

    def __init__(
        self, space: fem.FunctionSpace, dofs: NDArray, product: Callable[[fem.Function], NDArray]
    ) -> None:
        self._dofs = dofs
        columns = []
        for column in dofs.T:  # The facets do not couple, so one product probes them all.
            probe = fem.Function(space)
            probe.x.array[column] = 1
            columns.append(product(probe)[dofs])
        self._blocks = np.stack(columns, axis=-1)

    def solve(self, load: NDArray) -> NDArray[np.float64]:
        """Return the coefficients that have a local vector of loads. Other dofs are zero."""
        result = np.zeros_like(load)
        result[self._dofs] = np.linalg.solve(self._blocks, load[self._dofs, None])[..., 0]
        return result


def normal_dofs(space: fem.FunctionSpace, facets: NDArray) -> NDArray[np.int32]:
    """Return the dofs of a space in H(div) on some local facets, with a row for each."""
    d = space.mesh.topology.dim
    layout = space.dofmap.dof_layout
    on_facet = np.array([layout.entity_dofs(d - 1, i) for i in range(d + 1)])
    cells, positions = geometry.sides(space.mesh, facets).T
    return space.dofmap.list[cells[:, None], on_facet[positions]]
