"""Curved cells as geometry: shapes, second-order files, folds and point search."""

import pickle

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import fem
from meshfiles import put
from round_problems import annulus, disc, extruded, lifted, shell, without_shapes
from support import WORLD, rate, unit, warns

import mixedflows as mf
from mixedflows.domain import mapping
from mixedflows.domain.domain import record_of
from mixedflows.domain.faceting import gaps
from mixedflows.fem.evaluation import values_at, values_in
from mixedflows.runtime.parallel import total

EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]


def bent_box(path, dim, **options):
    """Write and read the unit box of second order, mapped by y -> y (1 + x (1 - x))."""
    mesh = unit(dim, 2, comm=MPI.COMM_SELF).mesh
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    nodes = np.hstack([corners, corners[:, EDGES[: 3 * dim - 3]].mean(axis=2)])
    points, cells = np.unique(nodes.reshape(-1, 3), axis=0, return_inverse=True)
    points[:, 1] *= 1 + points[:, 0] * (1 - points[:, 0])
    block = "triangle6" if dim == 2 else "tetra10", cells.reshape(nodes.shape[:2])
    put(path, lambda path: meshio.Mesh(points, [block]).write(path, **options))
    return mf.read_mesh(path)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "order"), [(2, 2), (2, 4), (3, 2), (3, 3)])
def test_measures_converge_at_the_order_of_the_cells(dim, order):
    ball, surface = (
        (np.pi * 0.09 / 4, np.pi * 0.3 / 2) if dim == 2 else (np.pi * 0.027 / 6, np.pi * 0.09 / 2)
    )
    coarse, fine = (lifted(shell(dim, n, 0.3), order) for n in (4, 8))
    assert rate(*(abs(d.measure() - 0.5**dim + ball) for d in (coarse, fine))) > order + 0.7
    assert rate(*(abs(d.measure("solid") - surface) for d in (coarse, fine))) > order + 0.7


def test_curving_keeps_the_topology_and_the_planes():
    domain = shell(3, 4, 0.3)
    curved = lifted(domain, 3)
    assert curved.mesh.topology._cpp_object is domain.mesh.topology._cpp_object
    x = curved.mesh.geometry.x
    assert not ((x != 0) & (np.abs(x) < 1e-4)).any()
    square = mf.rectangle(2, 2).with_shape("top", lambda x: (x[0], 1 + 0 * x[0]))
    assert lifted(square, 3).mesh is square.mesh


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_second_order_cells_outlive_refining_and_saving(dim, folder):
    domain = bent_box(folder / "bent.vtu", dim)
    assert domain.measure() == pytest.approx(9 / 8)
    assert lifted(domain, 2).measure() == pytest.approx(7 / 6)
    fine = domain.refine().refine([0] * (WORLD.rank == 0))
    fine.write(folder / "saved.xdmf")
    fine.write(folder / "saved.xdmf")
    copies = [fine, mf.read_mesh(folder / "saved.xdmf")]
    copies += [pickle.loads(pickle.dumps(fine))] if WORLD.size == 1 else []
    for copy in copies:
        assert copy.measure() == pytest.approx(9 / 8)
        assert lifted(copy, 3).measure() == pytest.approx(7 / 6)
    top = domain.with_boundary("top", lambda x: x[1] > 1)
    record = record_of(top)
    assert (record.curved_facets == record.parts.mask("top"))[record.exterior].all()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", ["a.msh", "a.vtk", "a.xdmf", "a.med", "a.e"])
def test_formats_agree_on_the_order_of_the_nodes(name, dim, folder):
    options = {"file_format": "gmsh22"} if name == "a.msh" else {}
    assert lifted(bent_box(folder / name, dim, **options), 2).measure() == pytest.approx(7 / 6)


def test_second_order_quadrilaterals_in_a_set(folder):
    """A unit square whose top bulges by 0.3, which adds two thirds of that."""
    points = (0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (1, 0.5), (0.5, 1.3), (0, 0.5)
    lines = ["*NODE", *(f"{i}, {x}, {y}" for i, (x, y) in enumerate(points, start=1))]
    lines += ["*ELEMENT, TYPE=CPS8, ELSET=rock", "1, 1, 2, 3, 4, 5, 6, 7, 8", ""]
    with warns("were cut"):
        domain = mf.read_mesh(put(folder / "a.inp", "\n".join(lines).encode()))
    assert lifted(domain, 2).measure("rock") == pytest.approx(1.2)


def test_a_shape_overrides_the_cells_of_a_file(folder):
    domain = bent_box(folder / "bent.vtu", 2).with_boundary("top", lambda x: x[1] > 1)
    domain = domain.with_shape("top", lambda x: (x[0], 1 + np.sin(np.pi * x[0]) / 4))
    fine = domain.refine().refine().refine()
    assert lifted(fine, 3).measure() == pytest.approx(1 + 0.5 / np.pi, rel=1e-8)


def test_an_edge_of_two_shapes_lies_on_both():
    """A cylinder of radius 1, cut by the plane z = 1 + x / 2, has the volume pi."""
    base = disc(3, MPI.COMM_SELF).mesh.geometry
    x, cells = extruded(base.x[:, :2], base.dofmaps[0], [0, 0.5, 1])
    x[:, 2] *= 1 + x[:, 0] / 2
    normal = np.array([[-0.5], [0], [1]]) / 1.25**0.5
    domain = (
        mf.from_cells(x, cells)
        .with_boundary("lid", lambda x: np.isclose(x[2], 1 + x[0] / 2))
        .with_boundary("wall", lambda x: (x[2] > 0) & ~np.isclose(x[2], 1 + x[0] / 2))
        .with_shape("lid", lambda x: x - normal * (normal.T @ x - normal[2]))
        .with_shape("wall", mf.cylinder((0, 0, 0), (0, 0, 2), 1))
    )
    curved = lifted(domain, 3)
    assert curved.measure() == pytest.approx(np.pi, rel=1e-4)
    x = curved.mesh.geometry.x
    assert (x[:, 2] - x[:, 0] / 2).max() < 1 + 1e-12


@pytest.mark.parallel
def test_a_cell_that_would_fold_is_left_straighter():
    points = [(-1, 0), (1, 0), (0, 0.2), (-1, 1), (1, 1)]
    domain = mf.from_cells(points, [(0, 1, 2), (0, 2, 3), (2, 4, 3), (1, 4, 2)])
    domain = domain.with_boundary("arc", lambda x: x[1] == 0)
    arc = mf.sphere((0, -2), 5**0.5)
    assert not total(WORLD, record_of(lifted(domain.with_shape("arc", arc), 3)).straightened)
    domain = domain.with_interface("rigid", lambda x: True)  # Now no inner edge may give way.
    curved = lifted(domain.with_shape("arc", arc), 3)
    owned = slice(curved.mesh.topology.index_map(2).size_local)
    assert total(WORLD, record_of(curved).straightened[owned]) == 1
    reference = np.random.default_rng(0).dirichlet([0.2] * 3, 1000)[:, 1:]
    signs = np.sign(np.linalg.det(mapping.jacobians(curved.mesh, owned, reference)))
    assert (signs == signs[:, :1]).all()
    assert curved.measure() < 2
    with warns("lies 0.5 from"):
        domain = domain.with_shape("arc", lambda x: (x[0], x[1] + 0.5))
    with pytest.raises(mf.InputError, match=r"cell at \(0, 0.0666667\) inside out"):
        lifted(domain, 2)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_shape_that_was_not_meshed_is_warned_of(dim):
    """Vertices that a refinement has put on the chords are no reason to warn."""
    domain = without_shapes(shell(dim, 4, 0.3)).refine()
    domain.with_shape("solid", mf.sphere([0] * dim, 0.3))
    for centre, radius, gap in (0, 3e-4, 0.3), (0, 0.315, 0.015), (0.01, 0.3, 0.01):
        with warns(f"the shape of 'solid' lies {gap}"):
            domain.with_shape("solid", mf.sphere([centre] + [0] * (dim - 1), radius))


@pytest.mark.parallel
@pytest.mark.parametrize("centre", [(0.0, 0.0), (5e5, 5e6)])
def test_points_are_found_in_the_curved_cells(centre):
    mesh = lifted(annulus(2, centre=centre), 3).mesh
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
    function.interpolate(lambda x: x[0] - centre[0])
    angles = np.linspace(0, 6, 41)
    ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    for radius in 0.99, 1, 1.01, 1.5, 1.99, 2, 2.01:
        values, inside = values_at(function, radius * ring + (*centre, 0))
        assert (inside == (1 <= radius <= 2)).all()
        assert values[inside, 0] == pytest.approx(radius * ring[inside, 0], abs=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("family", ["RT", "DG"])
def test_point_values_are_those_of_dolfinx_where_it_finds_the_point(dim, family):
    mesh = lifted(shell(dim, 4, 0.3), 2).mesh
    space = fem.functionspace(mesh, ("RT", 3) if family == "RT" else ("DG", 2, (dim, dim)))
    function = fem.Function(space)
    function.x.array[:] = np.sin(np.arange(function.x.array.size))
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    x = mapping.push_forward(mesh, cells, np.array([[0.1, 0.2, 0.3][:dim]]))[:, 0]
    assert values_in(function, cells, x) == pytest.approx(function.eval(x, cells), rel=1e-6)


@pytest.mark.parallel
def test_a_polygon_is_told_from_corners():
    def found(domain):
        record = record_of(domain)
        return total(WORLD, gaps(record, record.mesh).distances) > 0

    for domain in disc(1), disc(2), shell(3, 4, 0.3):
        assert found(without_shapes(domain).refine())
    hills = mf.rectangle(8, 2).mesh
    hills.geometry.x[:, 1] *= 1 + 0.02 * np.cos(8 * np.pi * hills.geometry.x[:, 0])
    for domain in disc(2), mf.box(2, 2, 2), mf.Domain(hills):
        assert not found(domain)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (lambda: mf.sphere((0, 0), -1), "radius must be a positive number"),
        (lambda: mf.sphere(0, 1), "centre must be 2 or 3 numbers"),
        (lambda: mf.cylinder((0, 0, 0), (0, 0, 0), 1), "axis .* must not be zero"),
        (lambda: mf.cylinder((0, 0, 0), (0, 0, 1), 1), "3D does not fit a domain in 2D"),
        (lambda: mf.sphere((0, 1), 1), "finite coordinates"),
    ],
)
def test_bad_shapes(shape, message):
    """The rectangle is freed while the error is raised, which mpi4py alone would not survive."""
    with pytest.raises(mf.InputError, match=message):
        mf.rectangle(1, 1).with_shape("top", shape())
