"""A mesh file that cannot be used is refused, by its cause."""

import base64
import re
import struct
import warnings
from contextlib import suppress
from dataclasses import replace

import h5py
import numpy as np
import pytest
from meshfiles import (
    ABAQUS,
    NASTRAN,
    WRITERS,
    Sample,
    assert_is_sample,
    freefem,
    gmsh,
    medit,
    off,
    put,
    sample,
)

import mixedflows as mf
from mixedflows.readers.entry import read_raw

SQUARE = sample(2)
TEXT_2, TEXT_4 = gmsh(SQUARE, "2.2"), gmsh(SQUARE, "4.1")
CORNERS = [(0, 0), (1, 0), (0, 1), (0.3, 0.3)]
HUGE = b"%d" % 10**15
NO_DATA = b'<Xdmf><Geometry><DataItem Format="HDF">gone.h5:/x</DataItem></Geometry></Xdmf>'
MESHB = struct.pack("<iiiqiiqq", 1, 4, 3, 24, 2, 4, 0, 10**12) + bytes(40)
LATTICE = b"# vtk DataFile\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 9999 9999 9999\n"
INFLATED = base64.b64encode(struct.pack("<4Q", 1, 10**15, 0, 0))
VTU = (
    b'<VTKFile type="UnstructuredGrid" header_type="UInt64" compressor="vtkZLibDataCompressor">'
    b'<UnstructuredGrid><Piece NumberOfPoints="%b"><Points><DataArray type="Float64" %b'
    b"</DataArray></Points></Piece></UnstructuredGrid></VTKFile>"
)

REFUSALS = [
    (b"", "it is empty"),
    (b"ply\n", "starts with 'ply', unlike a file of Abaqus.*convert"),
    (b"solid cube\n", "its surface.*Fill it with a mesher"),
    (b"ISO-10303-21;\n", "a shape.*Fill it with a mesher"),
    (TEXT_4 + b"$ElementDa", "cut off in the name of a section"),
    (TEXT_4[:-40], r"cut off: \$Elements has no"),
    (TEXT_4.replace(b"4.1 0", b"4 0"), "format 4; save it in format 4.1"),
    (TEXT_4 + b"$PartitionedEntities\n$EndPartitionedEntities\n", "partitioned"),
    (TEXT_4.decode().encode("cp1252"), "not in UTF-8"),
    (TEXT_2.replace(b"$Nodes\n9", b"$Nodes\n" + HUGE), "announces 10+ nodes but has room for 9"),
    (TEXT_2.replace(b"$Nodes\n9", b"$Nodes\n8"), "more nodes than"),
    (TEXT_2.replace(b"\n9 1 1 0", b"\n10 1 1 0"), "node 9, which it lacks"),
    (TEXT_2.replace(b"\n9 1 1 0", b"\n8 1 1 0"), "node 8 twice"),
    (TEXT_2.replace(b"\n9 1 1 0", b"\n9 nan 1 0"), "NaN or infinite"),
    (TEXT_2.replace(b"\n9 1 1 0", b"\n9 1 1 0.5"), "surface in 3D, with z from 0 to 0.5"),
    (TEXT_2.replace(b"inlet", b"<a> & b"), "name '<a> & b' to both 1 and 7"),
    (gmsh(replace(SQUARE, blocks=SQUARE.blocks[2:]), "4.1"), "add a Physical Surface"),
    (HUGE + freefem(SQUARE)[1:], "announces 10+ points"),
    (freefem(SQUARE).replace(b"9 8 4", b"9 8 3"), "1 more lines"),
    (freefem(SQUARE).replace(b"0.5", b"0,5"), "'0,5' where a number should be"),
    (freefem(SQUARE).replace(b"1 4 5 1", b"0 4 5 1"), "point that is not among its 9"),
    (freefem(SQUARE).replace(b"1 4 5 1", b"1.5 4 5 1"), "where a whole number should be"),
    (freefem(SQUARE).replace(b"1 4 5 1", b"1 4 5"), "line '1 4 5' among its cells"),
    (medit(SQUARE).replace(b"Vertices 9", b"Vertices " + HUGE), "announces 10+ vertices"),
    (medit(SQUARE).replace(b"Triangles", b"TrianglesP2"), "of higher order"),
    (off(CORNERS, [(0, 1, 1)]), r"cell at \(0.666667, 0\) has no volume"),
    (off(CORNERS, [(0, 1, 2), (0, 1, 3)]), r"cells overlap at \(0.5, 0\)"),
    (off([*CORNERS, (2, 2)], [range(5)]), "polygons=True"),
    (b'<VTKFile><a Name="\xe9"/></VTKFile>', "line 1 is not in UTF-8"),
    (MESHB, "announces 10+ vertices"),
    (
        b"# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nPOINTS %b float\n" % HUGE,
        "announces",
    ),
    (LATTICE, "cells is too large: the limit is 100,000,000"),
    (VTU % (HUGE, b'format="ascii">0 0 0'), "announces 10+ points"),
    (VTU % (b"1", b'format="binary">' + INFLATED), "too large: it needs over"),
    (ABAQUS[: ABAQUS.index(b"*End Part")], "cut off"),
    (ABAQUS.replace(b"DC2D3", b"U1"), "type 'U1'"),
    (ABAQUS.replace(b"1, 1, 2, 15", b"1, 1, 2"), "among its DC2D3 elements"),
    (ABAQUS.replace(b"\n 5,", b"\n 6,"), "set 'coarse gravel' refers to element 6"),
    (ABAQUS + b"*NGEN\n1, 5", "NGEN; convert"),
    (b"*INCLUDE, INPUT=bad.msh", "includes itself"),
    (NASTRAN.replace(b"GRID,3,,", b"CORD2R,4\nGRID,3,4,"), "coordinate system 4"),
    (NASTRAN.replace(b"15,14", b"15"), "element 2 lacks a corner"),
    (NASTRAN.replace(b"GRID,3,,", b"CORD1R,4,1,2,14,6,1,2,15\nGRID,3,6,"), "coordinate system 6"),
    (NASTRAN.replace(b"ctria3,2,10,1", b"=,*1,=,="), "repeats cards with '='"),
    (NASTRAN.replace(b"CROD   ", b"=(2)   "), "repeats cards"),
    (ABAQUS[: ABAQUS.index(b"*Nset, nset=Top")], r"no \*End Assembly"),
    (NO_DATA, "data file 'gone.h5' is missing"),
]


@pytest.mark.parametrize(("content", "message"), REFUSALS, ids=[m for _, m in REFUSALS])
def test_the_cause_is_named(folder, content, message):
    with pytest.raises(mf.InputError, match=f"cannot read '.*bad.msh': .*{message}"):
        mf.read_mesh(put(folder / "bad.msh", content))


TRIANGLE = b"""# vtk DataFile Version 3.0

ASCII
DATASET POLYDATA
POINTS 3 float
0 0 0 1 0 0 0 1 0
POLYGONS 1 4
3 0 1 2
"""
DOUBTS = [
    (NASTRAN.replace(b"GRID,3,,", b"GRID,3,7,"), "coordinate system 7, which it lacks"),
    (NASTRAN.partition(b"BULK")[2].replace(b"ENDDATA", b""), "no ENDDATA"),
    (ABAQUS[: ABAQUS.index(b"*Assembly")], "no instance of them"),
    (ABAQUS.replace(b"name=Inlet", b"name=Inlet, crop"), "surface 'Inlet' .* left out"),
    (TRIANGLE + b"CELL_DATA 1\n", "CELL_DATA have no arrays"),
    (freefem(SQUARE).rstrip(), "last line has no end"),
]


@pytest.mark.parametrize(("content", "message"), DOUBTS, ids=[m for _, m in DOUBTS])
def test_what_may_be_misread_is_warned_of(folder, content, message):
    with pytest.warns(UserWarning, match=message):
        assert mf.read_mesh(put(folder / "a.msh", content)).num_cells


@pytest.mark.parametrize("name", ["binary.stl", "square.geo"])
def test_a_shape_is_sent_to_a_mesher(folder, name):
    with pytest.raises(mf.InputError, match="with a mesher"):
        mf.read_mesh(put(folder / name, b"// A shape\n"))


def test_a_path_that_is_no_file(folder):
    for path, message in (folder / "a.msh", "No such file"), (folder, "directory"), (1, "a path"):
        with pytest.raises(mf.InputError, match=message):
            mf.read_mesh(path)


def test_a_surface_of_a_solid_is_refused(folder):
    faces = Sample(np.eye(3), [("triangle", [(0, 1, 2)], (1,))])
    with pytest.raises(mf.InputError, match="needs volume cells"):
        mf.read_mesh(put(folder / "a.vtu", WRITERS["single.vtu"](faces)))


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_anywhere_is_never_misread_in_silence(folder, name):
    path = put(folder / name, WRITERS[name](SQUARE))
    whole = path.read_bytes()
    for length in range(0, len(whole), 1 + len(whole) // 150):
        try:
            with warnings.catch_warnings(action="error"):
                domain = mf.read_mesh(put(path, whole[:length]))
        except (mf.InputError, UserWarning) as error:
            assert name in str(error)
        else:
            assert_is_sample(domain)


FLAT_ABAQUS = b"*NODE\n1,0,0\n2,1,0\n3,1,1\n13,0,1\n*ELEMENT,TYPE=CPS3\n1,1,2,13\n2,2,3,13\n"


@pytest.mark.parametrize(
    ("whole", "unseen"),
    [
        (ABAQUS, []),
        (NASTRAN, []),
        (off(CORNERS, [(0, 1, 3), (0, 3, 2)]), []),
        (TRIANGLE + b"CELL_DATA 1\nSCALARS rock int\n12\n", [b"3 0 1 2\n"]),
        (FLAT_ABAQUS, [b"1,1,2,13\n"]),
    ],
    ids=["abaqus", "nastran", "off", "vtk", "flat abaqus"],
)
def test_a_cut_at_any_byte_shows_unless_the_manual_says_that_it_cannot(folder, whole, unseen):
    def summary(raw):
        return raw.cells.tolist(), raw.facets.tolist(), raw.regions.table, raw.parts.table

    expected = summary(read_raw(put(folder / "a", whole))[0])
    silent = []
    for length in range(len(whole)):
        with suppress(mf.InputError):
            raw, _ = read_raw(put(folder / "a", whole[:length]))
            if "cut off" not in " ".join(raw.notes) and summary(raw) != expected:
                silent.append(whole[:length].splitlines(keepends=True)[-1])
    assert silent == unseen


@pytest.mark.parametrize("name", ["text22.msh", "text41.msh", "freefem.msh", "medit.mesh"])
def test_a_wrong_number_anywhere_raises_nothing_but_an_input_error(folder, name):
    whole, random = WRITERS[name](SQUARE), np.random.default_rng(0)
    words, refused = list(re.finditer(rb"[\d.]+", whole)), 0
    for _ in range(100):
        word, wrong = random.choice(words), random.choice([b"-1", HUGE, b"", b"x", b"2 2"])
        content = whole[: word.start()] + bytes(wrong) + whole[word.end() :]
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                mf.read_mesh(put(folder / name, content))
        except mf.InputError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(("rows", "message"), [(10**13, "too large"), (10**6, "but has none")])
def test_an_hdf5_array_that_is_only_announced(folder, rows, message):
    with h5py.File(folder / "gone.h5", "w") as file:
        file.create_dataset("x", (rows, 3), float, chunks=(10, 3))
    with pytest.raises(mf.InputError, match=message):
        mf.read_mesh(put(folder / "a.xdmf", NO_DATA))
