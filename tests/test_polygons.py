from mpi4py import MPI

import numpy as np
import pytest
from support import WORLD

import mixedflows as mf

FAMILIES = "triangles", "squares", "distorted", "hexagons", "voronoi"
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def sizes(mesh):
    return [len(cell) for cell in mesh._outlines()]


def boundary_length(mesh):
    """A crack between cells would add to it."""
    return mesh.with_boundary("all", lambda x: True).measure("all")


def roundness(mesh):
    """The least distance of each cell's centroid from a side, over the cell's diameter."""
    found = []
    for outline in mesh._outlines():
        x = outline - outline[0]
        following = np.roll(x, -1, axis=0)
        areas = x[:, 0] * following[:, 1] - x[:, 1] * following[:, 0]
        centroid = areas @ (x + following) / (3 * areas.sum())
        (a, b), (c, d) = (following - x).T, (centroid - x).T
        diameter = np.linalg.norm(x - x[:, None], axis=2).max()
        found.append(((a * d - b * c) / np.hypot(a, b)).min() / diameter)
    return np.array(found)


def grouped(comm=WORLD):
    """A mesh whose groups overlap, and leave some cells out."""
    return (
        mf.PolygonMesh.rectangle(4, 4, family="distorted", comm=comm)
        .with_region("west", lambda x: x[0] < 0.5)
        .with_region("south", lambda x: x[1] < 0.5)
        .with_boundary("inlet", lambda x: (x[0] == 0) & (x[1] < 0.25))
    )


def measures(mesh):
    return {key: mesh.measure(key) for key in [*mesh.regions, *mesh.parts]}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("nx", "ny"), [(1, 1), (7, 4)])
def test_families_fill_their_domains(family, nx, ny):
    mesh = mf.PolygonMesh.rectangle(nx, ny, (-1, 2), (2, 4), family=family)
    assert mesh.num_cells == nx * ny * (2 if family == "triangles" else 1)
    assert [mesh.measure(), boundary_length(mesh)] == pytest.approx([6, 10])
    assert measures(mesh) == pytest.approx({"left": 2, "right": 2, "bottom": 3, "top": 3})
    mesh = mf.PolygonMesh.l_shape(nx, family=family)
    assert [mesh.measure(), boundary_length(mesh)] == pytest.approx([3, 8])


def test_hexagons_have_six_corners_away_from_the_boundary():
    assert sizes(mf.PolygonMesh.rectangle(6, 6, family="hexagons")).count(6) >= 16


def test_cells_may_run_either_way_and_omit_their_hanging_nodes():
    points = [*SQUARE, (2, 0), (2, 0.3), (1, 0.3), (2, 1)]
    mesh = mf.PolygonMesh(points, [(3, 2, 1, 0), (1, 4, 5, 6), (6, 2, 7, 5)])
    assert sizes(mesh) == [5, 4, 4]
    assert [mesh.measure(), boundary_length(mesh)] == pytest.approx([2, 6])


def test_a_cell_that_no_point_sees_whole_is_cut_and_refined():
    comb = [(0, 0), (5, 0), (5, 3), (4, 3), (4, 1), (3, 1), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3)]
    mesh = mf.PolygonMesh([*comb, (0, 3)], [range(12)])
    for each in mesh, mesh.refine(), mesh.refine().refine():
        assert [each.measure(), boundary_length(each)] == pytest.approx([11, 24])
    assert sizes(mesh.refine()) == [3] * 10


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ((1, 4, 2, 5), "cell 1 intersects itself"),
        ((1, 4, 5, 4, 2), "cell 1 intersects itself: a vertex is repeated"),
        ((0, 1, 4), "cell 1 has no area"),
        ((1, 4), "cell 1 needs at least 3 vertices"),
        ((1, 4, 6), "cell 1 must hold point numbers from 0 to 5"),
        ((1, 4, 2.5), "cell 1 must hold point numbers from 0 to 5"),
        ((0, 1, 2), "cells 0 and 1 overlap"),
    ],
)
def test_a_bad_cell_is_refused_by_its_number(cell, message):
    with pytest.raises(mf.InputError, match=message):
        mf.PolygonMesh([*SQUARE, (2, 0), (2, 1)], [(0, 1, 2, 3), cell])


@pytest.mark.parallel
def test_every_rank_refuses_the_cells_of_the_first():
    with pytest.raises(mf.InputError, match="cell 0 needs at least 3"):
        mf.PolygonMesh(SQUARE, [(0, 1, 2) if WORLD.rank else (0, 1)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.PolygonMesh([(0, 0, 0)] * 3, [(0, 1, 2)]), r"shaped \(n, 2\)"),
        (lambda: mf.PolygonMesh([(0, 0), (1, 0), (0, np.nan)], [(0, 1, 2)]), "finite"),
        (lambda: mf.PolygonMesh(SQUARE, []), "at least one cell"),
        (lambda: mf.PolygonMesh(SQUARE, [("a", "b", "c")]), "rows of numbers"),
        (lambda: mf.PolygonMesh.rectangle(2, 2, family="stars"), "choose from 'triangles'"),
        (lambda: mf.PolygonMesh.l_shape(0), "n must be an integer"),
        (lambda: mf.PolygonMesh.from_domain(mf.box(1, 1, 1)), "Domain of triangles"),
        (lambda: mf.PolygonMesh.l_shape(1).refine([3]), "from 0 to 2"),
        (lambda: mf.PolygonMesh.l_shape(1).refine([True]), "1 flags for this rank's 3 cells"),
        (lambda: mf.PolygonMesh.l_shape(1).write("mesh.xdmf"), r"end in \.vtu"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(mf.InputError, match=message):
        make()


def test_a_hanging_node_is_no_corner():
    mesh = mf.PolygonMesh.rectangle(2, 1).refine([0])
    assert sorted(sizes(mesh)) == [4, 4, 4, 4, 5]
    assert sizes(mesh.refine([sizes(mesh).index(5)])) == [4] * 8


def test_squares_stay_squares_with_one_hanging_node_a_side():
    rng, mesh = np.random.default_rng(1), mf.PolygonMesh.l_shape(2)
    for _ in range(8):
        mesh = mesh.refine(rng.random(mesh.num_cells) < 0.15)
    assert [mesh.measure(), boundary_length(mesh)] == pytest.approx([3, 8])
    assert roundness(mesh) == pytest.approx(8**-0.5)
    assert max(sizes(mesh)) == 8


@pytest.mark.parametrize("family", ["triangles", "distorted", "hexagons", "voronoi"])
def test_refining_the_worst_cell_again_and_again_does_not_degrade_it(family):
    """Children tend to the parallelograms that the sides at a corner span."""
    mesh, worst = mf.PolygonMesh.rectangle(4, 4, family=family).refine(), []
    for _ in range(16):
        shapes = roundness(mesh)
        worst.append(shapes.min())
        mesh = mesh.refine([shapes.argmin()])
    assert worst[-1] == pytest.approx(worst[-5], rel=0.01)
    assert [mesh.measure(), boundary_length(mesh)] == pytest.approx([1, 4])


@pytest.mark.parallel
def test_groups_survive_refinement_checkpoints_and_files(folder):
    first = grouped()
    fine = first.refine(first._cut.polygons.centroids[first._cut.owned, 0] < 0.3).refine()
    fine.write(folder / "new" / "mesh.vtu")
    stored = fine._arrays()
    assert first.measure("inlet") == 0.25
    for copy in (
        fine,
        first._restored(stored),
        mf.read_mesh(folder / "new" / "mesh.vtu", polygons=True),
    ):
        assert measures(copy) == pytest.approx(measures(first))
        assert np.array_equal(np.vstack(copy._outlines()), np.vstack(fine._outlines()))


def test_a_name_that_xml_cannot_hold_survives_a_file(folder):
    names = ["in\x01let 5%", "in\x02let 5%"]
    mesh = mf.PolygonMesh.rectangle(1, 1)
    for axis, name in enumerate(names):
        mesh = mesh.with_boundary(name, lambda x, axis=axis: x[axis] == 0)
    mesh.write(folder / "mesh.vtu")
    assert mf.read_mesh(folder / "mesh.vtu", polygons=True).parts == mesh.parts
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(folder / "mesh.vtu"))
    reader.Update()
    assert reader.GetOutput().GetNumberOfPoints() == 4


def test_the_stored_layout():
    """Checkpoints of earlier releases hold these arrays."""
    stored = {
        "points": np.array(SQUARE, dtype=float),
        "vertices": np.array([0, 1, 3, 1, 2, 3]),
        "offsets": np.array([0, 3, 6]),
        "region_codes": np.array([0, 0], dtype=np.int32),
        "part_codes": np.array([3, 0, 1, 2, 4, 0], dtype=np.int32),
    }
    mesh = mf.PolygonMesh.rectangle(1, 1)._restored(stored)
    assert measures(mesh) == {"left": 1, "right": 1, "bottom": 1, "top": 1}
    assert {key: (a.dtype, a.tolist()) for key, a in mesh._arrays().items()} == {
        key: (a.dtype, a.tolist()) for key, a in stored.items()
    }


@pytest.mark.parallel
def test_a_domain_keeps_its_groups():
    domain = mf.rectangle(3, 2, upper=(3, 1)).with_region("west", lambda x: x[0] < 1)
    domain = domain.with_interface("cut", lambda x: np.isclose(x[0], 2)).refine()
    mesh = mf.PolygonMesh.from_domain(domain)
    assert mesh.num_cells == domain.num_cells
    assert measures(mesh.refine()) == pytest.approx(measures(domain))


@pytest.mark.parallel
def test_ranks_own_equal_shares():
    mesh = mf.PolygonMesh.rectangle(6, 6, family="voronoi")
    assert mesh._cut.owned.sum() == 36 // WORLD.size
    alone = mf.PolygonMesh.rectangle(6, 6, family="voronoi", comm=MPI.COMM_SELF)
    assert sizes(mesh.refine()) == sizes(alone.refine())


def test_off_files(tmp_path):
    points = "".join(f"{x} {y} 0\n" for x, y in [*SQUARE, (2, 0), (3, 0.5), (2, 1)])
    (tmp_path / "a.off").write_text(f"OFF\n7 2 0\n{points}4 0 3 2 1\n5 1 4 5 6 2\n")
    mesh = mf.read_mesh(tmp_path / "a.off", polygons=True)
    assert (sizes(mesh), mesh.measure()) == ([4, 5], pytest.approx(2.5))
    (tmp_path / "b.off").write_text(f"OFF\n7 2 0\n{points}4 0 3 2 1\n5 1 4 6 5 2\n")
    with pytest.raises(mf.InputError, match=r"b\.off': cell 1 intersects itself"):
        mf.read_mesh(tmp_path / "b.off", polygons=True)


def test_gmsh_files(outside_data):
    path = outside_data / "meshes" / "gmsh22_ascii_quad_named.msh"
    mesh = mf.read_mesh(path, polygons=True)
    with pytest.warns(UserWarning, match="quadrilaterals were cut"):
        domain = mf.read_mesh(path)
    assert 2 * mesh.num_cells == domain.num_cells
    assert mesh.parts
    assert measures(mesh) == pytest.approx(measures(domain))
    with pytest.raises(mf.InputError, match="it is a 3D mesh"):
        mf.read_mesh(outside_data / "meshes" / "gmsh41_ascii_tet_named.msh", polygons=True)
