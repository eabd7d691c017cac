"""What a picture shows of a field on the walls: coloured lines in 2D, an oblique view in 3D."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from mixedflows.domain import geometry, mapping
from mixedflows.fem.evaluation import values_in
from mixedflows.output.sections import SEGMENTS, Section, sample_tiles

TURN = Rotation.from_euler("yx", (-30, 25), degrees=True).as_matrix()
"""Turns a section's two axes and its normal into those of the picture: right, up and forward."""


def wall_tiles(section: Section, function: fem.Function, sides: NDArray) -> tuple[NDArray, NDArray]:
    """Gather small pieces of some facets as they are drawn, and in each a field's value.

    In 3D the pieces are listed from the back, for the painter's algorithm. Those that have the
    fluid behind them come first of all, so that the near walls hide no obstacle.

    Args:
        section: The slice that other panels show. The view is tilted from its normal.
        function: A scalar field.
        sides: The owned facets, as (cell, local facet) rows.
    """
    mesh = section.domain.mesh
    d = mesh.topology.dim
    cells = sides[:, 0]
    facets = geometry.cell_facets(mesh)[cells, sides[:, 1]]
    corners = np.pad(geometry.corners(mesh, d - 1, facets), ((0, 0), (0, 0), (0, 3 - d)))
    if d == 2:
        steps = np.linspace(0, 1, SEGMENTS + 1)[:, None]
        points = corners[:, :1] + steps * (corners[:, 1:] - corners[:, :1])
        lines = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 3)
        cells = cells.repeat(SEGMENTS)
        values = values_in(function, cells, mapping.bend(mesh, cells, lines.mean(axis=1)))
        drawn = mapping.bend(mesh, cells, lines)[..., :2]
        return section.gather(drawn), section.gather(values[:, 0])
    right, up = np.eye(3)[section.axes]
    view = TURN @ [right, up, np.cross(right, up)]
    far = geometry.outward_area_vectors(mesh, facets, cells) @ view[2] < 0
    triangles, values = sample_tiles(function, cells, corners)
    # The tiles of a facet follow each other.
    far = section.gather(far.repeat(len(values) // max(len(far), 1)))
    turned = section.gather(triangles @ view.T)
    order = np.lexsort([turned[..., 2].mean(axis=1), far])
    return turned[order, :, :2], section.gather(values)[order]
