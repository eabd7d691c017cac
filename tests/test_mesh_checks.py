"""However a mesh is made, its seams are named and its tangles refused."""

import numpy as np
import pytest
from meshfiles import Sample, boundary_measure, gmsh, put, sample
from support import WORLD

import mixedflows as mf
from mixedflows.domain.distribution import distribute


def square(dim, n=2):
    mesh = sample(dim, n)
    return mesh.points, np.vstack([rows for _, rows, _ in mesh.blocks[:2]])


def pair(dim, gap=0.0, n=2, scale=1.0):
    """The unit square or cube, and another that is meshed apart beyond x = 1."""
    (x, cells), (y, more) = square(dim), square(dim, n)
    y = scale * y + (1 + gap) * np.eye(dim)[0]
    return np.vstack([x, y]), np.vstack([cells, more + len(x)])


@pytest.fixture(params=["from_cells", "read_mesh", "Domain"])
def make(request, folder):
    def read(points, cells):
        mesh = Sample(points, [("triangle" if points.shape[1] == 2 else "tetra", cells, (1,))])
        return mf.read_mesh(put(folder / "a.msh", gmsh(mesh, "4.1")))

    def wrap(points, cells):
        return mf.Domain(distribute(WORLD, points, cells))

    return {"from_cells": mf.from_cells, "read_mesh": read, "Domain": wrap}[request.param]


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_seam_is_named_with_its_place(make, dim):
    for blocks in pair(dim, 3e-8), pair(dim, -3e-8), pair(dim, 1e-5, n=4):
        with pytest.raises(UserWarning, match=r"has a seam at \(1, 0\.\d+"):
            make(*blocks)
    with pytest.raises(UserWarning, match=r"has a seam at \(0.3, "):  # One lies inside the other.
        x, cells = pair(dim, n=2, scale=0.1)
        make(np.where(np.arange(len(x))[:, None] < len(x) // 2, x, x + 0.3 - np.eye(dim)[0]), cells)
    assert make(*pair(dim, 0.01)).measure() == pytest.approx(2)


@pytest.mark.parametrize("origin", [(0, 0), (512345, 6123456)])
def test_a_hanging_node_inside_one_piece(make, origin):
    points = np.array([(0, 0), (2, 0), (2, 2), (0, 2), (1, 1.0)]) + origin
    place = rf"seam at \({origin[0]}.5, {origin[1]}.5\).* at 3 facets"
    with pytest.warns(UserWarning, match=place):
        make(points, np.array([(0, 1, 2), (0, 4, 3), (4, 2, 3)]))


def test_faces_with_crossed_diagonals(make):
    points = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0.5, 0.5, 1), (0.5, 0.5, -1)])
    with pytest.warns(UserWarning, match="seam .* at 4 facets"):
        make(points, np.array([(0, 1, 2, 4), (0, 2, 3, 4), (0, 1, 3, 5), (1, 2, 3, 5)]))


def test_thin_layers_with_a_layer_left_out_have_no_seam(make):
    points, cells = square(2, 4)
    cells = cells[np.abs(points[cells, 1].mean(axis=1) - 0.375) > 0.125]
    assert make(points * (1e4, 0.1), cells).measure() == pytest.approx(750)


@pytest.mark.parallel
def test_a_tangled_mesh_is_refused(make):
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (1.3, 0.5)])
    with pytest.raises(mf.InputError, match=r"cells overlap at \(1.15, 0.[27]5\)"):
        make(points, np.array([(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)]))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ([(0, 0), (1, 0), (0, 1), (0, -1), (1, 1)], [(0, 1, 2), (0, 1, 3), (0, 1, 4)], "overlap"),
        ([(0, 0), (1, 0), (0, 1)], [(0, 1, 2), (2, 1, 0)], "overlap"),
        ([(0, 0), (1, 0), (0, 1)], [(0, 1, 2), (0, 1, 1)], "no volume"),
        ([(0, 0), (1, 0), (0, np.inf)], [(0, 1, 2)], "NaN or infinite"),
        ([(0, 0), (1, 0), (0, 1)], [(0, 1, 2), (0, 1)], "tables of numbers"),
    ],
)
def test_arrays_are_refused_before_dolfinx_sees_them(points, cells, message):
    with pytest.raises(mf.InputError, match=message):
        mf.from_cells(points, cells)


@pytest.mark.parallel
@pytest.mark.parametrize("build", [mf.from_cells, mf.PolygonMesh])
def test_doubled_points_are_named_joined_or_kept(build):
    with pytest.raises(UserWarning, match=r"seam at \(1, 0.25\).*merge_points"):
        build(*pair(2))
    for gap, merge, length in (0, True, 6), (3e-8, 1e-6, 6), (0, False, 8):
        mesh = build(*pair(2, gap), merge_points=merge)
        assert boundary_measure(mesh) == pytest.approx(length)
        assert boundary_measure(mesh.refine()) == pytest.approx(length)
    with pytest.raises(mf.InputError, match="a distance far below"):
        build(*pair(2), merge_points=-1.0)


@pytest.mark.parametrize("polygons", [False, True])
def test_a_file_is_joined_within_a_distance(folder, polygons):
    points, cells = pair(2, 3e-8)
    path = put(folder / "a.msh", gmsh(Sample(points, [("triangle", cells, (1,))]), "2.2"))
    with pytest.warns(UserWarning, match=r"a\.msh has a seam"):
        mf.read_mesh(path, polygons=polygons)
    with pytest.warns(UserWarning, match="3 doubled points were merged"):
        mesh = mf.read_mesh(path, polygons=polygons, merge_points=1e-6)
    assert boundary_measure(mesh) == pytest.approx(6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: mf.rectangle(10**6, 10**6),
        lambda: mf.box(*np.full(3, 10**7)),
        lambda: mf.PolygonMesh.rectangle(10**5, 10**5, family="voronoi"),
        lambda: mf.PolygonMesh.l_shape(2000),
    ],
)
def test_a_mesh_beyond_the_limit_is_refused(build):
    with pytest.raises(mf.InputError, match="too large: the limit is"):
        build()
