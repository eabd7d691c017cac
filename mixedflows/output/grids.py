"""The points, cells and values of a file: a rank's own piece, or the whole mesh on rank 0."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mixedflows.output.nodes import LagrangeNodes


@dataclass(frozen=True, eq=False)
class NodalGrid:
    """An unstructured grid of cells of one kind.

    Attributes:
        points: Their coordinates, shaped (points, 3).
        cells: The points of each cell.
        values: Each field, shaped (points, components).
    """

    points: NDArray
    cells: NDArray
    values: dict[str, NDArray]

    @classmethod
    def piece(cls, nodes: LagrangeNodes, cells: NDArray) -> Self:
        """Take this rank's cells, with all the nodes that they have. Collective."""
        count = cells.max(initial=-1) + 1
        values = {name: nodes.values(name)[:count] for name in nodes.fields}
        return cls(nodes.points()[:count], cells, values)

    @classmethod
    def whole(cls, nodes: LagrangeNodes, cells: NDArray) -> Self:
        """Gather the cells of all ranks on rank 0. The others get none. Collective."""
        comm = nodes.mesh.comm

        def gather(rows: NDArray) -> NDArray:
            if comm.size == 1:
                return rows
            counts = comm.allgather(rows.size)
            size = sum(counts) if comm.rank == 0 else 0
            joined = np.empty(size, rows.dtype)
            comm.Gatherv(np.ascontiguousarray(rows), (joined, counts) if comm.rank == 0 else None)
            return joined.reshape(-1, rows.shape[1])

        owned = slice(nodes.num_owned)
        values = {name: gather(nodes.values(name)[owned]) for name in nodes.fields}
        return cls(gather(nodes.points()[owned]), gather(nodes.to_global(cells)), values)
