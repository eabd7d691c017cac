"""Ordinary mesh files give the same domain as clean ones."""

import codecs
import warnings
from dataclasses import replace

import dolfinx.io
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshfiles import (
    WRITERS,
    Sample,
    assert_is_sample,
    boundary_measure,
    by_meshio,
    gmsh,
    groups,
    off,
    put,
    sample,
)
from support import WORLD

import mixedflows as mf
from mixedflows.readers.entry import read_raw

GMSH = [("2.2", False), ("2.2", True), ("4.1", False), ("4.1", True)]


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=6, derandomize=True, database=None, deadline=None)
@given(dim=st.sampled_from([2, 3]), n=st.sampled_from([2, 4]), seed=st.integers(0, 10**6))
def test_any_numbering_and_orientation_give_the_same_domain(tmp_path_factory, name, dim, n, seed):
    path = tmp_path_factory.mktemp("maillage é") / name
    assert_is_sample(mf.read_mesh(put(path, WRITERS[name](sample(dim, n, seed)))))


@pytest.mark.parametrize("name", ["text22.msh", "text41.msh", "freefem.msh", "medit.mesh"])
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: text.replace(b"\n", b" \t\n\n"),
        lambda text: codecs.BOM_UTF8 + text,
        lambda text: text.decode().encode("utf-16"),
        lambda text: text.replace(b"0.5", b"5.0D-01"),
    ],
    ids=["crlf", "blanks", "bom", "utf16", "fortran"],
)
def test_text_as_other_systems_save_it(folder, name, resave):
    assert_is_sample(mf.read_mesh(put(folder / "no ending", resave(WRITERS[name](sample(2))))))


@pytest.mark.parallel
def test_warnings_and_refusals_leave_no_rank_waiting(folder):
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    with pytest.raises(mf.InputError, match="no volume"):
        mf.read_mesh(put(folder / "a.off", off(corners, [(0, 1, 1)])))
    put(folder / "a.off", off(corners, [range(4)]))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="were cut"):
        mf.read_mesh(folder / "a.off")


@pytest.mark.parametrize(("version", "binary"), GMSH)
def test_gmsh_groups_overlap_and_leave_gaps(folder, version, binary):
    mesh = sample(2).relabelled((1, 3), (3,), (1, 7), ())
    mesh = replace(mesh, names={(2, 1): "grès 1", (1, 1): "grès 1", (1, 7): "b", (1, 9): "unused"})
    domain = mf.read_mesh(put(folder / "a.msh", gmsh(mesh, version, binary)))
    assert domain.num_cells == 8
    assert groups(domain) == {(2, 1): (0.5, 0.25), (2, 3): (1, 0.5), (1, 1): (1, 0), (1, 7): (1, 0)}
    assert (domain.regions, domain.parts) == (["grès 1", 3], ["grès 1", "b"])


@pytest.mark.parametrize(("version", "binary"), GMSH)
def test_elementary_labels_stand_in_for_missing_groups(folder, version, binary):
    mesh = sample(2).relabelled((), (), (), ())
    mesh.blocks.append(("vertex", [[0]], ()))
    with pytest.warns(UserWarning, match="names physical groups, but no element is in one"):
        mf.read_mesh(put(folder / "a.msh", gmsh(mesh, version, binary)))
    domain = mf.read_mesh(put(folder / "a.msh", gmsh(replace(mesh, names={}), version, binary)))
    assert (domain.regions, domain.parts, domain.measure(4)) == ([1, 2], [3, 4], 1)


@pytest.mark.parametrize(("version", "binary"), GMSH)
def test_element_data_follow_their_numbers(folder, version, binary):
    data = {"k": [3.0, 5.0], "wind": [(1, 2, 0)], "K": 2 * [np.arange(9)]}
    mesh = sample(2).relabelled((1, 3), (2,), (1,), (7,))
    domain = mf.read_mesh(put(folder / "a.msh", gmsh(mesh, version, binary, data=data))).refine()
    k, wind, tensor = (f.x.array.reshape(32, *f.ufl_shape) for f in domain.cell_data.values())
    one, two = domain.cells(1), domain.cells(2)
    assert (set(k[one]), set(k[two])) == ({3}, {5})
    assert (wind[one] == (1, 2)).all() and np.isnan(wind[two]).all()
    assert (tensor == [[0, 1], [3, 4]]).all()


@pytest.mark.parallel
def test_tags_that_dolfinx_wrote(folder):
    domain = mf.read_mesh(put(folder / "a.msh", gmsh(sample(3), "4.1")))
    with dolfinx.io.XDMFFile(WORLD, folder / "a.xdmf", "w") as file:
        file.write_mesh(domain.mesh)
        for name in "cell_tags", "facet_tags":
            tags = getattr(domain, name)
            tags.name = name
            file.write_meshtags(tags, domain.mesh.geometry)
    WORLD.barrier()
    assert_is_sample(mf.read_mesh(folder / "a.xdmf"))


def test_a_flat_mesh_far_from_the_origin_keeps_its_digits(folder):
    mesh = sample(2)
    moved = replace(mesh, points=mesh.padded + np.array([512345.25, 6123456.125, -1500]))
    domain = mf.read_mesh(put(folder / "a.mesh", WRITERS["medit.mesh"](moved)))
    assert domain.bounds.tolist() == [[512345.25, 6123456.125], [512346.25, 6123457.125]]


def test_doubled_points_are_merged_unless_a_slit_is_wanted(folder):
    mesh = sample(2)
    kind, right, labels = mesh.blocks[1]
    mesh.blocks[1] = kind, right + len(mesh.points), labels
    mesh = replace(mesh, points=np.vstack([mesh.points, mesh.points + 1e-14]))
    path = put(folder / "a.msh", gmsh(mesh, "4.1"))
    with pytest.warns(UserWarning, match="3 doubled points were merged"):
        assert_is_sample(mf.read_mesh(path))
    assert boundary_measure(mf.read_mesh(path, merge_points=False)) == pytest.approx(6)


@pytest.mark.parametrize("line", [[0, 8], [0, 9]])
def test_a_line_that_the_mesh_does_not_follow_is_reported(folder, line):
    mesh = sample(2)
    mesh = Sample(np.vstack([mesh.points, (2, 2)]), [*mesh.blocks, ("line", [line], (9,))])
    with pytest.warns(UserWarning, match=r"labels \[9\] are not sides"):
        assert_is_sample(mf.read_mesh(put(folder / "a.msh", gmsh(mesh, "2.2"))))


def test_only_curves_that_are_lost_are_warned_of(folder):
    points = np.array([(0, 0), (1, 0), (0, 1), (0.5, 0), (0.7, 0.7), (0, 0.5)])
    mesh = Sample(points, [("triangle6", [range(6)], (1,)), ("line3", [(1, 2, 4)], (2,))])
    path = put(folder / "a.msh", WRITERS["meshio22.msh"](mesh))
    domain = mf.read_mesh(path)
    assert (domain.measure(1), domain.measure(2)) == pytest.approx((0.5, 2**0.5))
    assert bulges(path) == pytest.approx(np.array([(0.2, 0.2)]))
    with pytest.warns(UserWarning, match="curved edges were made straight"):
        mf.read_mesh(path, polygons=True)
    cubic = Sample(np.vstack([points, np.ones((4, 2))]), [("triangle10", [range(10)], (1,))])
    with pytest.warns(UserWarning, match="1 cells of higher order were made straight"):
        mf.read_mesh(put(path, WRITERS["meshio22.msh"](cubic)))


def bulges(path):
    return read_raw(path)[0].shifts.values


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", ["a.bdf", "a.inp"])
def test_rounded_coordinates_bend_no_edge(folder, dim, name):
    """Nastran has eight columns, of which a sign takes one. C prints six digits by default."""
    corners = (np.eye(4, 3, -1) / 70 + np.array([-1 / 3, 1 / 7, 0]))[: dim + 1]
    edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)][: 3 * dim - 3]
    points = np.vstack([corners, corners[edges,].mean(axis=1)])
    points[-1, 0] -= 1e-4
    nodes = [str(i + 1) for i in range(len(points))]
    if name == "a.bdf":
        rows = [",".join(f"{c:f}"[:8] for c in x) for x in points]
        lines = [f"GRID,{i},,{row}" for i, row in zip(nodes, rows, strict=True)]
        lines += [",".join(["CTRIA6" if dim == 2 else "CTETRA", "1,1", *nodes]), "ENDDATA"]
    else:
        rows = [",".join(f"{c:g}" for c in x) for x in points]
        lines = ["*NODE", *(f"{i},{row}" for i, row in zip(nodes, rows, strict=True))]
        lines += [f"*ELEMENT, TYPE={'CPS6' if dim == 2 else 'C3D10'}", ",".join(["1", *nodes])]
    path = put(folder / name, "\n".join([*lines, ""]).encode())
    assert bulges(path) == pytest.approx(-1e-4 * np.eye(1, dim), abs=1e-5)


@pytest.mark.parametrize(
    ("card", "bulge"),
    [(b"CTRIA6,1,1,1,2,3,5", (0, -0.1)), (b"CTETRA,1,1,2,3,1,4,,\n,5", (0, -0.1, 0))],
)
def test_a_nastran_cell_may_lack_some_nodes_of_its_edges(folder, card, bulge):
    points = b"GRID,1\nGRID,2,,1.\nGRID,3,,0.,1.\nGRID,4,,0.,0.,1.\nGRID,5,,.5,-.1\n"
    path = put(folder / "a.bdf", points + card + b"\nENDDATA\n")
    assert bulges(path) == pytest.approx(np.array([bulge]))
    with pytest.warns(UserWarning, match="1 elements have nodes on some edges only"):
        mf.read_mesh(path)


@pytest.mark.parametrize("turn", range(4))
def test_a_dart_is_cut_along_its_inner_diagonal(folder, turn):
    content = off([(0, 0), (2, 1), (0, 2), (1, 1)], [np.roll(range(4), turn)])
    with pytest.warns(UserWarning, match="1 quadrilaterals were cut into 2 triangles"):
        assert mf.read_mesh(put(folder / "a.off", content)).measure() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(5))
def test_hexahedra_prisms_and_pyramids_are_cut_conformingly(folder, seed):
    points = np.vstack([np.indices((4, 2, 2)).reshape(3, -1).T, (2.5, 0.5, 0.5)])
    brick = np.array([0, 4, 6, 2, 1, 5, 7, 3])
    faces = [[int(c) for c in face] for face in ["0123", "4567", "0154", "1265", "2376", "3047"]]
    blocks = [
        ("hexahedron", [brick], (1,)),
        ("wedge", 4 + brick[[(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)],], (2,)),
        ("pyramid", np.column_stack([8 + brick[faces], 6 * [16]]), (3,)),
        ("quad", [(4, 5, 7, 6)], (4,)),
    ]
    number = np.random.default_rng(seed).permutation(len(points))
    mesh = Sample(points[np.argsort(number)], [(k, number[np.array(r)], t) for k, r, t in blocks])
    with pytest.warns(UserWarning, match="2 prisms were cut into 6 tetrahedra. 1 hexahedra"):
        domain = mf.read_mesh(put(folder / "a.vtu", by_meshio(mesh)))
    assert groups(domain) == {(3, 1): (1, 0.5), (3, 2): (1, 1.5), (3, 3): (1, 2.5), (2, 4): (1, 1)}
    assert boundary_measure(domain) == pytest.approx(14)


@pytest.mark.parametrize("name", ["a.off", "a.vtu"])
def test_polygons_keep_their_order_and_shape(folder, name):
    points = np.array([(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0.5, 2), (0, 1), (3, 0)])
    faces = [[1, 2, 3, 4], [0, 1, 4, 5, 6], [2, 7, 3]]
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("polygon", [face]) for face in faces])
    coloured = off(points, faces).replace(b"7 3\n", b"7 3 255 0 0\n")
    raw, _ = read_raw(put(folder / name, coloured if name == "a.off" else mesh.write))
    assert [row[row >= 0].tolist() for row in raw.cells] == faces
    assert np.array_equal(raw.points, points)


def test_one_rank_can_print_the_groups_and_their_measures(folder):
    assert str(mf.read_mesh(put(folder / "a.msh", gmsh(sample(2), "4.1")))).splitlines() == [
        "Domain of 8 triangles, area 1",
        "  region 1 'sand'       area 0.5",
        "  region 2 'grès à $5'  area 0.5",
        "  part   1 'inlet'      length 1",
        "  part   7 '<a> & b'    length 1",
    ]


def test_cell_data_serve_as_a_coefficient_on_finer_meshes(folder):
    path = put(folder / "a.msh", gmsh(sample(2), "4.1", data={"k": [1.0, 3.0]}))
    domain = mf.read_mesh(path).with_boundary("outlet", lambda x: x[0] > 0.99)
    boundary = {"inlet": mf.Pressure(1), "outlet": mf.Pressure(0), "*": mf.Flux()}
    solution = mf.solve(mf.Darcy(domain.cell_data["k"], boundary=boundary), domain.refine())
    assert solution.flux("outlet") == pytest.approx(1.5)  # The harmonic mean.


@pytest.mark.parallel
def test_a_linear_pressure_is_met_on_other_peoples_meshes(outside_data):
    files = sorted(p for p in (outside_data / "meshes").rglob("*.*") if p.suffix != ".h5")
    assert files
    for path in files:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            domain = mf.read_mesh(path)
        model = mf.Darcy(1.0, boundary={"*": mf.Pressure(lambda x: x[0] - 2 * x[1])})
        cells = np.arange(domain.mesh.topology.index_map(domain.dim).size_local)
        x = dolfinx.mesh.compute_midpoints(domain.mesh, domain.dim, cells)
        x = np.concatenate(WORLD.allgather(x))[:, : domain.dim]
        solution = mf.solve(model, domain)
        pressure, velocity = (solution.at(name, x) for name in ("pressure", "velocity"))
        assert np.abs(pressure - x[:, 0] + 2 * x[:, 1]).max() < 1e-11 * domain.diameter, path
        assert np.abs(velocity - (-1, 2, 0)[: domain.dim]).max() < 1e-10, path


def test_the_fracture_network(outside_data):
    domain = mf.read_mesh(outside_data / "fracture_network.msh")
    assert (domain.num_cells, domain.regions, domain.parts) == (31932, [33, 34], [1, 4, 11, 22])
    assert [domain.measure(key) for key in (34, 1, 4, 22)] == pytest.approx([0.91, 2, 2, 4])


@pytest.mark.parametrize(("order", "plane"), [([0, 2, 1], "x-z"), ([2, 0, 1], "y-z")])
def test_a_vertical_section_with_its_vectors_and_tensors(folder, order, plane):
    points = np.array([(0.0, 0, 7), (2, 0, 7), (0, 1, 7)])[:, order]
    data = {"u": [[np.array([1.0, 2, 0])[order]]], "K": [[np.diag(np.add(order, 3.0)).ravel()]]}
    mesh = meshio.Mesh(points, [("triangle", [(0, 1, 2)])], cell_data=data)
    with pytest.warns(UserWarning, match=f"in the {plane} plane"):
        domain = mf.read_mesh(put(folder / "a.vtu", mesh.write))
    assert domain.bounds.tolist() == [[0, 0], [2, 1]]
    assert [f.x.array.tolist() for f in domain.cell_data.values()] == [[1, 2], [3, 0, 0, 4]]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("name", "seed"), [("b.xdmf", None), ("b.vtu", 3)])
def test_facets_from_a_second_file(folder, dim, name, seed):
    mesh, other = sample(dim), sample(dim, seed=seed)
    cells = put(folder / "a.xdmf", by_meshio(replace(mesh, blocks=mesh.blocks[:2])))
    sides = replace(other, blocks=other.blocks[2:])
    assert_is_sample(mf.read_mesh(cells, facets=put(folder / name, by_meshio(sides))))
    put(folder / name, by_meshio(replace(sides, points=sides.points + 0.01)))
    with pytest.raises(mf.InputError, match=f"{name}': its point .* is not one of the mesh"):
        mf.read_mesh(cells, facets=folder / name)
    with pytest.raises(mf.InputError, match=r"no (lines|faces): facets= takes"):
        mf.read_mesh(cells, facets=cells)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_one_file_for_each_part(folder, dim):
    mesh = sample(dim, seed=1)
    cells = put(folder / "a.vtu", by_meshio(replace(mesh, blocks=mesh.blocks[:2])))
    kind, rows, _ = mesh.blocks[2]
    numbered = {"GlobalElementID": [np.arange(len(rows))]}
    inlet = put(
        folder / "inlet.vtu", meshio.Mesh(mesh.padded, [(kind, rows)], cell_data=numbered).write
    )
    screen = put(folder / "screen.vtk", by_meshio(replace(mesh, blocks=mesh.blocks[3:])))
    both = put(folder / "both.msh", gmsh(replace(mesh, blocks=mesh.blocks[2:]), "4.1"))
    for facets, parts, labels in (
        (inlet, {"inlet": 1}, [1]),
        (iter([screen, inlet]), {"screen": 1, "inlet": 1}, [7, 8]),
        ({"in": inlet, "all": both}, {"in": 1, "all": 2}, [1, 2]),
        ([screen, both], {"inlet": 1, "<a> & b": 1, "screen": 1}, [1, 7, 8]),
    ):
        domain = mf.read_mesh(cells, facets=facets)
        assert {part: domain.measure(part) for part in domain.parts} == pytest.approx(parts)
        assert [label for d, label in groups(domain) if d < dim] == labels
    for facets, message in ([], "no file"), ({1: inlet}, "names of parts"), ([inlet, 1], "a path"):
        with pytest.raises(mf.InputError, match=message):
            mf.read_mesh(cells, facets=facets)


def test_a_number_that_stands_for_no_data_is_warned_of(folder):
    path = put(folder / "a.msh", gmsh(sample(2), "4.1", data={"k": [1.0, 1e30]}))
    with pytest.warns(UserWarning, match=r"'k' holds 1e\+30 in 4 of"):
        mf.read_mesh(path)


def test_names_are_not_given_to_elementary_labels_in_converted_files(folder):
    mesh = sample(2)
    data = {"gmsh:physical": [[0] * 4], "gmsh:geometrical": [[1] * 4]}
    names = {"rock": np.array([1, 2])}
    file = meshio.Mesh(mesh.points, [mesh.blocks[0][:2]], cell_data=data, field_data=names)
    text = '<Information Name="names"><![CDATA[<main><map key="rock" dim="2">1</map></main>]]>'
    content = put(folder / "a.xdmf", file.write).read_text()
    put(folder / "a.xdmf", content.replace("</Domain>", f"{text}</Information></Domain>").encode())
    with pytest.warns(UserWarning, match="names physical groups"):
        assert mf.read_mesh(folder / "a.xdmf").regions == [1]


def test_xdmf_with_references_flat_arrays_and_binary_files(folder):
    put(folder / "y.bin", np.array([0, 0, 3], ">f8").tobytes())
    text = b"""<Xdmf><Domain>
      <DataItem Name="x" Dimensions="3">0 2 0</DataItem>
      <Grid><Topology Type="Triangle" BaseOffset="1"><DataItem Dimensions="3">1 2 3</DataItem>
      </Topology><Geometry Type="X_Y">
        <DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="x"]</DataItem>
        <DataItem Format="Binary" Endian="Big" Precision="8" Dimensions="3">y.bin</DataItem>
      </Geometry></Grid></Domain></Xdmf>"""
    assert mf.read_mesh(put(folder / "a.xdmf", text)).bounds.tolist() == [[0, 0], [2, 3]]
