"""Thin layers of cells on round walls, which are far thinner than the wall bulges."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from meshfiles import put
from round_problems import TURNING, extruded, lifted
from support import WORLD
from test_refinement import refine_at_random

import mixedflows as mf
from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import record_of
from mixedflows.runtime.parallel import total

pytestmark = pytest.mark.parallel

RADII = np.array([1, 1.002, 1.008, 1.03, 1.1, 1.4, 2])


def ring(sides, radii):
    """Return the points and triangles between some circles."""
    z = np.outer(radii, np.exp(2j * np.pi * np.arange(sides) / sides)).ravel()
    a = np.arange(len(z) - sides)
    b = a - a % sides + (a + 1) % sides
    cells = np.vstack([np.c_[a, b, b + sides], np.c_[a, b + sides, a + sides]])
    return np.column_stack([z.real, z.imag]), cells


def layered(dim, sides, radii=RADII, comm=WORLD):
    """Return the space between the radii 1 and 2, which in 3D is 1 high."""
    points, cells = ring(sides, radii)
    shapes = [mf.sphere((0, 0), r) for r in (1, 2)]
    if dim == 3:
        points, cells = extruded(points, cells, [0, 1])
        shapes = [mf.cylinder((0, 0, 0), (0, 0, 1), r) for r in (1, 2)]

    def wall(x):
        return (dim == 2) | (x[2] > 0) & (x[2] < 1)

    return (
        mf.from_cells(points, cells, comm)
        .with_boundary("inner", lambda x: wall(x) & (np.hypot(x[0], x[1]) < 1.5))
        .with_boundary("outer", lambda x: wall(x) & (np.hypot(x[0], x[1]) > 1.5))
        .with_shape("inner", shapes[0])
        .with_shape("outer", shapes[1])
    )


def assert_whole(domain, order=3, sides=12):
    """No cell is straightened. As cells count by their absolute volumes, none overlap either.

    Parabolas over an angle a miss a^4 / 480 of a circle's area, and the circles have 4 pi and pi.
    """
    curved = lifted(domain, order)
    assert not total(WORLD, record_of(curved).straightened)
    assert curved.measure() == pytest.approx(
        3 * np.pi, abs=5 * np.pi * (2 * np.pi / sides) ** 4 / 480
    )
    return curved


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("radii", [RADII, 3 - RADII[::-1]], ids=["shaft", "pipe"])
def test_layers_can_be_refined_anywhere(dim, radii):
    domain = layered(dim, 12, radii)
    for seed in range(5 - dim):
        assert_whole(domain)
        domain = refine_at_random(domain, seed, 0.1 if dim == 2 else 0.01)
    curved = assert_whole(domain)
    if dim == 3:
        z = curved.mesh.geometry.x[:, 2]
        assert ((z >= 0) & (z <= 1)).all()
        record = record_of(domain)
        assert not total(WORLD, record.curved_facets & record.exterior & (record.parts.codes == 0))


def test_points_are_found_in_bent_layers():
    mesh = lifted(layered(2, 12, np.array([1, 1.0002, 1.01, 1.2, 1.9998, 2])), 3).mesh
    cells = np.arange(geometry.owned(mesh, 2))
    points = mapping.push_forward(mesh, cells, np.array([[0.3, 0.4]]))[:, 0]
    numbers, found = mapping.locate(mesh, points, 1e-9)
    assert sorted(numbers) == sorted(found) == list(cells)


def test_the_torque_on_a_layered_shaft(folder):
    """Couette's is -16 pi / 3. A run that is resumed, or on one rank, makes the same meshes."""
    model = mf.Flow(viscosity=1, density=0, boundary=TURNING)
    options = {"goal": mf.goals.force("inner", lambda x: (-x[1], x[0])), "verbose": False}
    radii = [1, 1.005, 1.1, 1.4, 2]
    whole = mf.adapt(model, layered(2, 16, radii, MPI.COMM_SELF), max_steps=3, **options)
    for steps in 2, 3:
        domain = layered(2, 16, radii)
        resumed = mf.adapt(model, domain, max_steps=steps, checkpoint=folder, **options)
    for step, again in zip(whole.steps, resumed.steps, strict=True):
        assert abs(step.goal.value + 16 * np.pi / 3) <= step.goal.error < 0.05 * 16 * np.pi / 3
        assert again.goal.value == pytest.approx(step.goal.value, rel=1e-6)


def test_a_file_whose_wall_alone_is_curved(folder):
    """As the file has it, the first layer folds."""
    corners, cells = ring(24, RADII)
    ends = corners[cells[:, [(0, 1), (1, 2), (2, 0)]]]
    middles = ends.mean(axis=2)
    for radius in 1, 2:
        on_wall = np.isclose(np.linalg.norm(ends, axis=3), radius).all(axis=2)
        middles[on_wall] /= np.cos(np.pi / 24)
    nodes = np.hstack([corners[cells], middles])
    points, numbers = np.unique(nodes.reshape(-1, 2), axis=0, return_inverse=True)
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle6", numbers.reshape(-1, 6))])
    domain = mf.read_mesh(put(folder / "layers.vtu", mesh.write))
    area = assert_whole(domain, 2, sides=24).measure()
    for seed in range(3):
        domain = refine_at_random(domain, seed, 0.1)
        assert assert_whole(domain).measure() == pytest.approx(area, rel=1e-10)


def test_layers_keep_their_curves_when_saved_and_scaled(folder):
    layered(2, 24).refine().write(folder / "fine.xdmf")
    assert_whole(mf.read_mesh(folder / "fine.xdmf").scaled(1e-3).scaled(1e3))


def test_an_interface_without_a_shape_stays_flat():
    """The wall's bulge of 0.034 fits under the region's border, but not under the first layer."""
    domain = layered(2, 12).with_region("bulk", lambda x: np.hypot(x[0], x[1]) > 1.1)
    assert assert_whole(domain).measure("bulk") == pytest.approx(4 * np.pi - 3 * 1.1**2, rel=1e-4)
