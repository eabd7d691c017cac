"""Files that VTK's own writers make give the domain that was written."""

import warnings

import numpy as np
import pytest
from meshfiles import assert_is_sample, boundary_measure, put, sample

import mixedflows as mf

pytest.importorskip("vtkmodules")
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkFiltersCore as filters
from vtkmodules import vtkIOLegacy as legacy
from vtkmodules import vtkIOXML as xml
from vtkmodules.util.numpy_support import numpy_to_vtk

TYPES = {"line": model.VTK_LINE, "triangle": model.VTK_TRIANGLE, "tetra": model.VTK_TETRA}
VALUES = {"depth": 1.0, "porosity": 2.0, "k in m² %": 3.0, "kx": 4.0, "ky": 5.0}


def array(name, values):
    result = numpy_to_vtk(np.asarray(values), deep=True)
    result.SetName(name)
    return result


def grid(points, cells, result=None):
    result = result or model.vtkUnstructuredGrid()
    nodes = core.vtkPoints()
    nodes.SetData(array("Points", np.asarray(points, dtype=float)))
    result.SetPoints(nodes)
    result.AllocateEstimate(len(cells), 4)
    for code, row in cells:
        result.InsertNextCell(code, len(row), [int(i) for i in row])
    return result


def decorated(mesh, result=None):
    """A sample with labels and values, among arrays that a reader must pass over."""
    blocks = mesh.blocks[::-1]  # Polygonal data list their lines first.
    cells = [(TYPES[kind], row) for kind, rows, _ in blocks for row in rows]
    result = grid(mesh.padded, cells, result)
    data = result.GetCellData()
    data.SetScalars(array("rock", np.uint8([n for _, rows, (n,) in blocks for _ in rows])))
    for name, value in VALUES.items():
        data.AddArray(array(name, np.full(len(cells), value)))
    wind = array("wind", np.tile([1.0, 2, 0], (len(cells), 1)))
    wind.SetComponentName(0, "east")
    wind.GetRange(-1)  # Which leaves metadata.
    data.SetVectors(wind)
    words, bits = core.vtkStringArray(), core.vtkBitArray()
    for i in range(len(cells)):
        words.InsertNextValue(["", "POINTS 3", 70 * "x"][i % 3])
    for i in range(len(mesh.points)):
        bits.InsertNextValue(i % 2)
    words.SetName("remark")
    bits.SetName("wet")
    data.AddArray(words)
    result.GetFieldData().AddArray(words)
    result.GetPointData().AddArray(bits)
    result.GetPointData().SetScalars(array("height", mesh.padded[:, 1].astype("f4")))
    return result


def written(path, data, writer, *settings):
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    for setting in settings:
        name, *arguments = setting if isinstance(setting, tuple) else (setting,)
        getattr(writer, name)(*arguments)
    return put(path, lambda _: writer.Write())


def assert_is_decorated(domain):
    assert_is_sample(domain)
    for name, value in VALUES.items():
        assert set(domain.cell_data[name].x.array) == {value}
    assert (domain.cell_data["wind"].x.array.reshape(-1, domain.dim)[:, :2] == (1, 2)).all()


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
@pytest.mark.parametrize(
    "mode",
    [
        ["SetDataModeToAscii"],
        ["SetDataModeToBinary", "SetByteOrderToBigEndian", "SetIdTypeToInt32"],
        ["SetDataModeToAppended", "SetHeaderTypeToUInt32", ("SetBlockSize", 64)],
        ["EncodeAppendedDataOff", "SetHeaderTypeToUInt64", ("SetBlockSize", 64)],
    ],
    ids=["ascii", "inline", "appended", "raw"],
)
def test_every_encoding_of_vtu(folder, mode, compressor):
    for dim, n in (2, 2), (2, 4), (2, 6), (3, 2):
        settings = *mode, f"SetCompressorTypeTo{compressor}"
        data, writer = decorated(sample(dim, n, seed=n)), xml.vtkXMLUnstructuredGridWriter()
        assert_is_decorated(mf.read_mesh(written(folder / "a.vtu", data, writer, *settings)))


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("mode", ["SetFileTypeToASCII", "SetFileTypeToBinary"])
def test_legacy_files(folder, mode, version):
    for data in decorated(sample(3, seed=1)), decorated(sample(2), model.vtkPolyData()):
        polygonal = isinstance(data, model.vtkPolyData)
        writer = legacy.vtkPolyDataWriter() if polygonal else legacy.vtkUnstructuredGridWriter()
        path = written(folder / "a.vtk", data, writer, mode, ("SetFileVersion", version))
        assert_is_decorated(mf.read_mesh(path))


def test_polygonal_data_with_strips_and_polylines(folder):
    points = [(x, y, 0) for x in range(3) for y in range(2)]
    cells = [(model.VTK_POLY_LINE, [0, 2, 4]), (model.VTK_TRIANGLE_STRIP, range(6))]
    data = grid(points, cells, model.vtkPolyData())
    data.GetCellData().AddArray(array("tag", [3, 4]))
    domain = mf.read_mesh(written(folder / "a.vtp", data, xml.vtkXMLPolyDataWriter()))
    assert (domain.num_cells, domain.measure(3), domain.measure(4)) == (4, 2, 2)


def image(shape):
    result = model.vtkImageData()
    result.SetDimensions(*shape)
    result.SetSpacing(1, 2, 3)
    result.SetOrigin(10, 20, 30)
    count = result.GetNumberOfCells()
    result.GetCellData().SetScalars(array("column", np.arange(count) % (shape[0] - 1)))
    return result


@pytest.mark.filterwarnings("ignore:.*were cut")
@pytest.mark.parametrize("shape", [(4, 3, 1), (4, 3, 2)])
def test_pixels_voxels_and_lattices(folder, shape):
    cells = filters.vtkAppendFilter()
    cells.AddInputData(image(shape))
    cells.Update()
    straight = model.vtkRectilinearGrid()
    straight.SetDimensions(*shape)
    for i, axis in enumerate("XYZ"):
        ticks = array(axis, (i + 1) * (10.0 + np.arange(shape[i])))
        getattr(straight, f"Set{axis}Coordinates")(ticks)
    straight.GetCellData().ShallowCopy(image(shape).GetCellData())
    for path in (
        written(folder / "a.vtu", cells.GetOutput(), xml.vtkXMLUnstructuredGridWriter()),
        written(folder / "b.vtk", image(shape), legacy.vtkDataSetWriter()),
        written(folder / "c.vtk", straight, legacy.vtkDataSetWriter(), "SetFileTypeToBinary"),
    ):
        domain = mf.read_mesh(path)
        assert (domain.bounds == np.array([(10, 20, 30), (13, 24, 33)])[:, : domain.dim]).all()
        assert boundary_measure(domain) == pytest.approx(14 if domain.dim == 2 else 66)
        first = domain.with_region("first", lambda x: x[0] < 11)
        assert np.array_equal(first.cells("first"), first.cells(0))


def test_pieces_are_joined(folder):
    mesh, sources = sample(2), ""
    for i in 0, 1:
        half = decorated(type(mesh)(mesh.points, mesh.blocks[i::2]))
        written(folder / f"{i}.vtu", half, xml.vtkXMLUnstructuredGridWriter(), "SetDataModeToAscii")
        sources += f'<Piece Source="{i}.vtu"/>'
    text = f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{sources}</PUnstructuredGrid>'
    put(folder / "a.pvtu", f"{text}</VTKFile>".encode())
    first, second = ((folder / f"{i}.vtu").read_bytes() for i in (0, 1))
    both = first[: first.index(b"</Piece>")] + b"</Piece>" + second[second.index(b"<Piece") :]
    for path in folder / "a.pvtu", put(folder / "a.vtu", both):
        with pytest.warns(UserWarning, match="3 doubled points were merged"):
            assert_is_decorated(mf.read_mesh(path))
        with pytest.raises(mf.InputError, match="2 pieces cannot be joined"):
            mf.read_mesh(path, merge_points=False)


def prism(base, top):
    sides = [(base[i - 1], base[i], top[i], top[i - 1]) for i in range(len(base))]
    return [*sides[:1], top, *sides[1:], base]


@pytest.mark.filterwarnings("ignore:.*were cut")
@pytest.mark.parametrize("layout", ["xml", "old xml", 42, 51])
def test_polyhedra(folder, layout):
    """Over a plan of 3 by 2, a pentagonal prism beside two bricks, and a pyramid on that prism."""
    plan = [(0, 0), (2, 0), (2, 1), (2, 2), (0, 2), (3, 0), (3, 1), (3, 2)]
    points = [*((x, y, z) for z in (0, 1) for x, y in plan), (1, 1, 4)]
    pentagon, brick = np.arange(5), np.array([1, 5, 6, 2])
    roof = [8 + pentagon, *((8 + i, 8 + (i + 1) % 5, 16) for i in range(5))]
    solids = [prism(pentagon, 8 + pentagon), prism(brick, 8 + brick), roof]
    streams = [[len(s), *(i for face in s for i in (len(face), *face))] for s in solids]
    cells = [(model.VTK_HEXAHEDRON, [2, 6, 7, 3, 10, 14, 15, 11]), (model.VTK_POLYGON, pentagon)]
    data = grid(points, cells)
    for stream in streams:
        faces = core.vtkIdList()
        for i in stream:
            faces.InsertNextId(int(i))
        data.InsertNextCell(model.VTK_POLYHEDRON, faces)
    data.GetCellData().AddArray(array("rock", [1, 9, 2, 3, 4]))
    if layout in {42, 51}:
        writer = legacy.vtkUnstructuredGridWriter()
        path = written(folder / "a.vtk", data, writer, ("SetFileVersion", layout))
    else:
        writer = xml.vtkXMLUnstructuredGridWriter()
        path = written(folder / "a.vtu", data, writer, "SetDataModeToAscii")
    if layout == "old xml":
        ends = [-1, -1, *np.cumsum([*map(len, streams)])]
        arrays = "".join(
            f'<DataArray type="Int64" Name="{name}">{" ".join(map(str, values))}</DataArray>'
            for name, values in (("faces", np.concatenate(streams)), ("faceoffsets", ends))
        )
        put(path, path.read_text().replace("</Cells>", f"{arrays}</Cells>").encode())
    with pytest.warns(UserWarning, match="polyhedra were cut up about 3 new points"):
        domain = mf.read_mesh(path)
    assert [domain.measure(key) for key in (1, 2, 3, 4, 9)] == pytest.approx([1, 4, 1, 4, 4])
    assert boundary_measure(domain) == pytest.approx(6 + 10 + 2 + 4 * 10**0.5)


def test_what_cannot_be_read_is_not_called_damaged(folder):
    prism = grid(
        np.random.default_rng(0).random((10, 3)), [(model.VTK_PENTAGONAL_PRISM, range(10))]
    )
    for path in (
        written(folder / "a.vti", image((3, 3, 1)), xml.vtkXMLImageDataWriter()),
        written(folder / "a.vtu", prism, xml.vtkXMLUnstructuredGridWriter()),
    ):
        with pytest.raises(mf.InputError, match="convert") as raised:
            mf.read_mesh(path)
        assert "damaged" not in str(raised.value).partition("':")[2]


@pytest.mark.parallel
def test_a_written_solution_gives_back_its_mesh(folder):
    flow = mf.Darcy(permeability=1, boundary={"*": mf.Pressure(lambda x: x[0])})
    mf.write(mf.solve(flow, mf.rectangle(3, 2), degree=1), folder / "a.pvd")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        domain = mf.read_mesh(folder / "a.pvd")
    assert (domain.num_cells, boundary_measure(domain)) == (12, pytest.approx(4))
