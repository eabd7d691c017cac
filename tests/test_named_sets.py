"""Abaqus, Nastran, MED and Exodus files keep their groups."""

import meshio
import numpy as np
import pytest
from dolfinx.mesh import entities_to_geometry
from meshfiles import ABAQUS, NASTRAN, boundary_measure, groups, put, sample

import mixedflows as mf

pytestmark = pytest.mark.filterwarnings("ignore:.*were cut")

BRICK = np.array([(x, y, z) for z in (0, 5) for x, y in [(0, 0), (2, 0), (2, 3), (0, 3)]], float)
SOLIDS = {"tetra": [0, 1, 3, 4], "wedge": [0, 1, 3, 4, 5, 7], "hexahedron": list(range(8))}


def by_name(domain):
    return {key: pytest.approx(domain.measure(key)) for key in domain.regions + domain.parts}


@pytest.mark.parallel
def test_abaqus_sets_and_surfaces_of_a_placed_instance(folder):
    domain = mf.read_mesh(put(folder / "a.inp", ABAQUS))
    assert by_name(domain) == {"Sand": 1, "coarse gravel": 2, "All": 3, "Inlet": 1, "Top": 3}
    assert domain.bounds == pytest.approx(np.array([(9, 0), (10, 3)]))
    ends = domain.with_boundary("low", lambda x: x[1] < 1e-9)
    assert np.array_equal(ends.facets("low"), ends.facets("Inlet"))


def test_an_abaqus_set_of_the_assembly_is_not_that_of_the_part(folder):
    content = ABAQUS.replace(
        b"*End Assembly", b"*Elset, elset=Sand, instance=Bed-1\n5\n*End Assembly"
    )
    domain = mf.read_mesh(put(folder / "a.inp", content))
    assert [domain.measure("Bed-1.Sand"), domain.measure("Sand")] == pytest.approx([1, 2])


def test_abaqus_instances_and_included_files(folder):
    part = b"*node\n1,0,0\n2,1,0\n*node\n3,1,1\n4,,1\n*element,type=cpe4p,elset=E\n1,1,2,\n3,4\n"
    put(folder / "part.txt", part)
    text = b"*Part, name=P\n*Include, input=part.txt\n*End Part\n"
    for x in 0, 1:
        text += b"*Instance, name=I%d,\n part=P\n%d, 0, 0\n*End Instance\n" % (x, x)
    text += b"*Surface, name=S\nI1.E, S2\nI0.1, S1\n"
    with pytest.warns(UserWarning, match="2 doubled points were merged"):
        domain = mf.read_mesh(put(folder / "a.inp", text))
    assert by_name(domain) == {"I0.E": 1, "I1.E": 1, "S": 2}
    assert groups(domain)[1, 3] == (2, 1.25)


def test_abaqus_faces_of_a_hexahedron(folder):
    nodes = "".join(f"{i + 1}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(BRICK))
    text = f"*NODE\n{nodes}*ELEMENT, TYPE=DC3D8\n7, 1, 2, 3, 4, 5, 6, 7, 8\n"
    text += "".join(f"*SURFACE, NAME=F{i}\n7, S{i}\n" for i in range(1, 7))
    domain = mf.read_mesh(put(folder / "a.inp", text.encode()))
    for i, (axis, level) in enumerate([(2, 0), (2, 5), (1, 0), (0, 2), (1, 3), (0, 0)], start=1):
        plane = domain.with_boundary("plane", lambda x: x[axis] == level)  # noqa: B023
        assert np.array_equal(plane.facets("plane"), plane.facets(f"F{i}"))


@pytest.mark.parametrize("dim", [2, 3])
def test_abaqus_surfaces_that_are_exposed_combined_or_of_nodes(folder, dim):
    mesh = sample(dim)
    kinds = ["CPS3", "CPS3", "T2D2"] if dim == 2 else ["C3D4", "C3D4", "S3"]
    lines = ["*NODE", *(f"{i + 1}, {x}, {y}, {z}" for i, (x, y, z) in enumerate(mesh.padded))]
    for kind, name, (_, rows, _) in zip(kinds, ["low", "high", "end"], mesh.blocks, strict=False):
        lines.append(f"*ELEMENT, TYPE={kind}, ELSET={name}")
        lines += [", ".join(map(str, [len(lines) + i, *row + 1])) for i, row in enumerate(rows)]
    text = (
        "\n".join(lines)
        + """
        *SURFACE, NAME=near
        low,
        *SURFACE, NAME=far
        high
        *SURFACE, NAME=sheet
        end
        *SURFACE, NAME=skin, COMBINE=UNION
        near, far
        *SURFACE, NAME=rest, COMBINE=DIFFERENCE
        skin, near
        *SURFACE, NAME=common, COMBINE=INTERSECTION
        skin, near
        *NSET, NSET=inlet, ELSET=end
        *NSET, NSET=half, ELSET=low
        *SURFACE, NAME=a, TYPE=NODE
        inlet
        *SURFACE, NAME=b, TYPE=NODE
        half
        *SURFACE, NAME=both, COMBINE=INTERSECTION
        a, b
    """
    )
    domain = mf.read_mesh(put(folder / "a.inp", text.encode()))
    assert domain.regions == ["low", "high"]
    assert {part: domain.measure(part) for part in domain.parts} == pytest.approx(
        dict.fromkeys(["end", "sheet", "inlet", "a", "both"], 1)
        | dict.fromkeys(["near", "far", "rest", "common", "half", "b"], dim)
        | {"skin": 2 * dim}
    )
    assert not set(domain.facets("rest")) & set(domain.facets("common"))


def test_nastran_fields_of_every_width(folder):
    domain = mf.read_mesh(put(folder / "a.bdf", NASTRAN))
    assert by_name(domain) == {"sand": 1, 20: 2, 5: 1}
    assert domain.bounds.tolist() == [[0, 0], [3, 1]]


@pytest.mark.parametrize("name", ["a.inp", "a.bdf", "a.med", "a.vtk", "a.exo"])
@pytest.mark.parametrize("kind", SOLIDS)
def test_solids_as_meshio_writes_them(folder, name, kind):
    if name == "a.exo":
        pytest.importorskip("netCDF4")
    domain = mf.read_mesh(put(folder / name, meshio.Mesh(BRICK, [(kind, [SOLIDS[kind]])]).write))
    assert domain.measure() == pytest.approx({"tetra": 5, "wedge": 15, "hexahedron": 30}[kind])


def test_a_corner_that_stands_twice_makes_a_smaller_cell(folder):
    mesh = meshio.Mesh(BRICK, [("hexahedron", [[0, 1, 3, 3, 4, 5, 7, 7]])])
    domain = mf.read_mesh(put(folder / "a.inp", mesh.write))
    assert (domain.num_cells, boundary_measure(domain)) == (3, pytest.approx(31 + 5 * 13**0.5))


def test_med_families_make_overlapping_groups(folder):
    mesh = sample(2)
    (_, low, _), (_, high, _), (_, inlet, _), _ = mesh.blocks
    data = {
        "cell_tags": [np.repeat([-1, -2], 4), [-3, -3]],
        "k": [np.repeat([3.0, 5], 4), [0, 0.0]],
    }
    cells = [("triangle", np.vstack([low, high])), ("line", inlet)]
    on_top = {"point_tags": (mesh.points[:, 1] == 1).astype(int)}
    file = meshio.Mesh(mesh.points, cells, point_data=on_top, cell_data=data)
    file.cell_tags = {-1: ["sand", "all"], -2: ["all"], -3: ["inlet"]}
    file.point_tags = {1: ["top"]}
    domain = mf.read_mesh(put(folder / "a.med", file.write))
    assert by_name(domain) == {"all": 1, "sand": 0.5, "inlet": 1, "top": 1}
    assert set(domain.cell_data["k"].x.array[domain.cells("sand")]) == {3}


def exodus(points, name, nodes, form):
    """A writer of one block, with a side set for each side of its one element."""
    netcdf = pytest.importorskip("netCDF4")
    count = {"TRI3": 3, "QUAD4": 4, "TETRA4": 4, "WEDGE6": 5, "HEX8": 6}[name]

    def write(path):
        with netcdf.Dataset(path, "w", format=form) as file:
            file.setncatts({"api_version": np.float32(5.1), "version": np.float32(5.1)})
            file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
            file.title = "one element"
            sizes = {"time_step": None, "len_string": 33, "len_name": 33, "num_elem": 1}
            for key, size in (sizes | {"num_dim": points.shape[1], "num_elem_var": 1}).items():
                file.createDimension(key, size)

            def add(key, values, *dimensions):
                values = np.asarray(values)
                values = values.astype("i4") if values.dtype.kind == "i" else values
                for dimension, size in zip(dimensions, values.shape, strict=True):
                    if dimension not in file.dimensions:
                        file.createDimension(dimension, size)
                variable = file.createVariable(key, values.dtype, dimensions)
                variable[:] = values
                return variable

            def letters(*names):
                return np.array(names, "S33").view("S1").reshape(-1, 33)

            for axis, x in zip("xyz", points.T, strict=False):
                add(f"coord{axis}", x, "num_nodes")
            add(
                "connect1", [np.add(nodes, 1)], "num_el_in_blk1", "num_nod_per_el1"
            ).elem_type = name
            add("eb_names", letters("rock"), "num_el_blk", "len_name")
            add("eb_status", [1], "num_el_blk")
            add("eb_prop1", [100], "num_el_blk").setncattr("name", "ID")
            add("ss_status", [1] * count, "num_side_sets")
            add("ss_prop1", 11 + np.arange(count), "num_side_sets").setncattr("name", "ID")
            add("ss_names", letters("inlet", *[""] * (count - 1)), "num_side_sets", "len_name")
            for i in range(1, count + 1):
                add(f"elem_ss{i}", [1], f"num_side_ss{i}")
                add(f"side_ss{i}", [i], f"num_side_ss{i}")
            add("time_whole", [0.0, 1], "time_step")
            add("name_elem_var", letters("k"), "num_elem_var", "len_name")
            add("vals_elem_var1eb1", [[0.0], [7]], "time_step", "num_el_in_blk1")

    return write


@pytest.mark.parametrize("form", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
@pytest.mark.parametrize(
    ("name", "nodes"),
    [
        *[("TRI3", [0, 1, 2]), ("QUAD4", [0, 1, 2, 3]), ("TETRA4", SOLIDS["tetra"])],
        *[("WEDGE6", SOLIDS["wedge"]), ("HEX8", SOLIDS["hexahedron"])],
    ],
)
def test_exodus_sides_are_those_that_vtk_finds(folder, name, nodes, form):
    reader = pytest.importorskip("vtkmodules.vtkIOExodus").vtkExodusIIReader()
    points = BRICK[:4, :2] if name in {"TRI3", "QUAD4"} else BRICK
    path = put(folder / "a.e", exodus(points, name, nodes, form))
    domain = mf.read_mesh(path)
    assert (domain.regions, domain.parts[:2]) == (["rock"], ["inlet", 12])
    assert domain.measure(100) == domain.measure()
    assert set(domain.cell_data["k"].x.array) == {7}
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for i in range(reader.GetNumberOfSideSetArrays()):
        reader.SetSideSetArrayStatus(reader.GetSideSetArrayName(i), 1)
    reader.Update()
    sides = reader.GetOutput().GetBlock(4)
    assert sides.GetNumberOfBlocks() == len(domain.parts)
    for i in range(len(domain.parts)):
        side = sides.GetBlock(i)
        theirs = {side.GetPoint(j) for j in range(side.GetNumberOfPoints())}
        ours = entities_to_geometry(domain.mesh, domain.dim - 1, domain.facets(11 + i))
        assert set(map(tuple, domain.mesh.geometry.x[ours.ravel()])) == theirs
