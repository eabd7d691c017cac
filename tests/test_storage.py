"""A domain that is written comes back as it was."""

import copy
import pickle
import resource
import signal
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx.io
import h5py
import numpy as np
import pytest
from meshfiles import boundary_measure, by_meshio, gmsh, groups, put, sample
from support import WORLD, unit

import mixedflows as mf
from mixedflows.domain import geometry

POLYGONS = mf.PolygonMesh.rectangle
AWKWARD = '</Grid> "&amp;" /a\\b\n\0 ü'

VERSION_1 = {
    "index": np.frombuffer(
        b'{"regions": {"labels": [[], [4], [4, 2]], "names": {"rock": 4}}, '
        b'"parts": {"labels": [[], [4]], "names": {"well": 4}}, "cell_data": ["k"]}',
        dtype=np.uint8,
    ),
    "points": [(0.0, 0), (1, 0), (0, 1), (3, 1)],
    "cells": [(0, 1, 2), (1, 3, 2)],
    "region_codes": np.int32([1, 2]),
    "facets": [(3, 2)],
    "part_codes": np.int32([1]),
    "cell_data_0": [5.0, 6.0],
}


def stored(folder, version):
    with h5py.File(folder / "a.h5", "w") as file:
        file.update(VERSION_1)
    mark = f'<Information Name="mixedflows format" Value="{version}"/>'
    text = f"<Xdmf><Domain>{mark}<DataItem>a.h5:/cells</DataItem></Domain></Xdmf>"
    return put(folder / "a.xdmf", text.encode())


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_groups_names_and_data_come_back_on_any_ranks(folder, dim):
    content = gmsh(sample(dim), "4.1", data={"k <m/s>": [3.0, 5.0]})
    domain = mf.read_mesh(put(folder / "a.msh", content)).with_region(AWKWARD, lambda x: x[1] < 0.5)
    domain = domain.with_boundary("low", lambda x: x[1] < 0.5).refine()
    domain.write(folder / "new folder" / "é & a.xdmf")
    for comm in WORLD, MPI.COMM_SELF:
        back = mf.read_mesh(folder / "new folder" / "é & a.xdmf", comm)
        assert (back.regions, back.parts, str(back)) == (domain.regions, domain.parts, str(domain))
        assert groups(back) == {key: found.expected for key, found in groups(domain).items()}
        k = back.cell_data["k <m/s>"].x.array
        assert (k[back.cells(1)] == 3).all() and (k[back.cells(2)] == 5).all()


def test_a_slit_without_any_group_stays_open(folder):
    points = [(0, 0), (1, 0), (0, 1), (1, 0), (0, -1)]
    mf.from_cells(points, [(0, 1, 2), (0, 3, 4)], merge_points=False).write(folder / "a.xdmf")
    back = mf.read_mesh(folder / "a.xdmf")
    assert (back.regions, back.parts) == ([], [])
    assert boundary_measure(back) == pytest.approx(4 + 8**0.5)


def test_other_programs_read_the_file(folder):
    mf.rectangle(2, 2).with_region("r", lambda x: x[0] < 0.5).write(folder / "a.xdmf")
    with dolfinx.io.XDMFFile(WORLD, folder / "a.xdmf", "r") as file:
        mesh = file.read_mesh()
        mesh.topology.create_entities(1)
        domain = mf.Domain(
            mesh, file.read_meshtags(mesh, "mesh"), file.read_meshtags(mesh, "parts")
        )
    assert (domain.measure(5), domain.measure(2)) == pytest.approx((0.5, 1))
    with h5py.File(folder / "a.h5") as file:
        for item in ElementTree.parse(folder / "a.xdmf").iter("DataItem"):
            shape = file[item.text.removeprefix("a.h5:")].shape
            assert item.get("Dimensions").split() == list(map(str, shape))


def test_version_1_opens(folder):
    domain = mf.read_mesh(stored(folder, 1))
    assert [domain.measure(key) for key in ("rock", 2, "well")] == pytest.approx([2, 1.5, 3])
    assert domain.cell_data["k"].x.array[domain.cells(2)] == [6]


def test_a_later_version_is_refused(folder):
    with pytest.raises(mf.InputError, match=r"format version 3.*upgrade"):
        mf.read_mesh(stored(folder, 3))


@pytest.mark.parallel
def test_a_path_that_cannot_be_written(folder):
    put(folder / "file", b"")
    for name, message in ("a.msh", "must end in .xdmf"), ("file/a.xdmf", "cannot write"):
        with pytest.raises(mf.InputError, match=message):
            mf.rectangle(2, 2).write(folder / name)


def test_only_the_arrays_of_a_mesh_are_replaced(folder):
    with h5py.File(folder / "run.h5", "w") as file:
        file["results"] = [1.0]
    before = (folder / "run.h5").read_bytes()
    with pytest.raises(mf.InputError, match=r"would replace 'run\.h5'"):
        mf.rectangle(1, 1).write(folder / "run.xdmf")
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"run.h5": before}
    put(folder / "a.xdmf", by_meshio(sample(2)))
    for n in 1, 2:
        mf.rectangle(n, n).write(folder / "a.xdmf")
        assert mf.read_mesh(folder / "a.xdmf").num_cells == 2 * n * n
        (folder / "a.xdmf").unlink()


@pytest.mark.parametrize(("make", "name"), [(mf.rectangle, "a.xdmf"), (POLYGONS, "a.vtu")])
def test_a_full_disk_is_noticed_and_leaves_the_old_files(folder, make, name):
    make(1, 1).write(folder / name)
    before, larger = {path: path.read_bytes() for path in folder.iterdir()}, make(60, 60)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(mf.InputError, match=f"cannot write '.*{name}': File too large"):
            larger.write(folder / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def flattened(x):
    return x[0], np.zeros_like(x[1]), *x[2:]


@pytest.mark.parametrize("dim", [2, 3])
def test_a_pickled_domain_keeps_its_numbering_groups_and_data(folder, dim):
    read = mf.read_mesh(put(folder / "a.msh", gmsh(sample(dim, seed=1), "4.1", data={"k": [3, 5]})))
    assert read.cell_data  # Functions, which do not pickle themselves.
    for domain in read, read.refine([0]), unit(dim, 3):
        for back in pickle.loads(pickle.dumps(domain)), copy.deepcopy(domain):
            assert str(back) == str(domain)
            corners = (geometry.corners(d.mesh, dim, slice(None)) for d in (domain, back))
            assert np.array_equal(*corners)
            assert np.array_equal(back.facet_tags.indices, domain.facet_tags.indices)
            for name, values in domain.cell_data.items():
                assert np.array_equal(back.cell_data[name].x.array, values.x.array)


def test_shapes_and_polygons_pickle():
    with pytest.warns(UserWarning, match="lies 0.25 from"):
        sagging = mf.rectangle(1, 1, lower=(0, 0.25)).with_shape("bottom", flattened)
    assert pickle.loads(pickle.dumps(sagging)).refine().measure() == pytest.approx(1)
    mesh = POLYGONS(3, 2, family="voronoi").with_region("r", lambda x: x[0] < 0.5).refine([0])
    back = pickle.loads(pickle.dumps(mesh))
    assert (repr(back), str(back.triangulation)) == (repr(mesh), str(mesh.triangulation))


@pytest.mark.parallel
@pytest.mark.parametrize("make", [mf.rectangle, POLYGONS])
def test_only_a_serial_mesh_pickles(make):
    assert WORLD.bcast(make(2, 2, comm=MPI.COMM_SELF)).measure() == pytest.approx(1)
    if WORLD.size > 1:
        with pytest.raises(mf.InputError, match=r"cannot be pickled.*\.write"):
            pickle.dumps(make(2, 2))
