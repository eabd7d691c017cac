"""Six values are the same tensor, whatever order their format has."""

import h5py
import meshio
import numpy as np
import pytest
from meshfiles import put

import mixedflows as mf
from mixedflows.data.arrays import unpack

K = np.array([(9, 1, -2), (1, 7, 3), (-2, 3, 5.0)])
CORNERS = np.eye(4, 3, -1)


def listed(tensor, order):
    return [tensor["xyz".index(i), "xyz".index(j)] for i, j in order.split()]


def one_cell(values, corners=CORNERS):
    kind = "tetra" if len(corners) == 4 else "triangle"
    return meshio.Mesh(corners, [(kind, [range(len(corners))])], cell_data={"k": [[values]]})


def tensor_in(path):
    domain = mf.read_mesh(path)
    return unpack(domain.cell_data["k"].x.array, domain.dim)


@pytest.mark.filterwarnings("ignore:.*z plane")
@pytest.mark.parametrize("axes", [[0, 1], [0, 2], [1, 2]])
@pytest.mark.parametrize(
    ("name", "order"), [("a.vtu", "xx yy zz xy yz xz"), ("a.xdmf", "xx xy xz yy yz zz")]
)
def test_a_section_keeps_the_entries_of_its_plane(folder, axes, name, order):
    mesh = one_cell(listed(K, order), CORNERS[[0, *np.add(axes, 1)]])
    assert np.array_equal(tensor_in(put(folder / name, mesh.write)), K[np.ix_(axes, axes)])


def test_xdmf_that_meshio_made_of_a_vtk_file(folder):
    path = put(folder / "a.xdmf", one_cell(listed(K, "xx yy zz xy yz xz")).write)
    with pytest.warns(UserWarning, match="taken in VTK's order"):
        assert np.array_equal(tensor_in(path), K)


def test_an_order_that_the_values_do_not_show_is_warned_of(folder):
    path = put(folder / "a.xdmf", one_cell(listed(-K, "xx xy xz yy yz zz")).write)
    with pytest.warns(UserWarning, match="taken in XDMF's order"):
        assert np.array_equal(tensor_in(path), -K)


def test_named_components_are_put_in_order(folder):
    order = "xx yy zz xy xz yz"
    mesh = one_cell(listed(K, order))
    names = order.upper().split()
    with h5py.File(put(folder / "a.med", mesh.write), "r+") as file:
        file["CHA/k"].attrs["NOM"] = np.bytes_("".join(f"K{name:15}" for name in names))
    assert np.array_equal(tensor_in(folder / "a.med"), K)
    named = " ".join(f'ComponentName{i}="{name}"' for i, name in enumerate(names))
    text = put(folder / "a.vtu", mesh.write).read_text().replace('Name="k"', f'Name="k" {named}')
    assert np.array_equal(tensor_in(put(folder / "a.vtu", text.encode())), K)
