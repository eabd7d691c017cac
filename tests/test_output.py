import gc
import os
import resource
from itertools import product
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from support import STOKESLET, WORLD, run, unit

import mixedflows as mf
from mixedflows.domain import geometry
from mixedflows.output.adios import write_bp
from mixedflows.output.nodes import LagrangeNodes, SharedNodes
from mixedflows.output.sections import Section
from mixedflows.output.vtk import write_pvd, write_vtu
from mixedflows.output.xdmf import write_xdmf
from mixedflows.runtime.parallel import from_root

MODEL = mf.Stokes(2.0).manufactured(STOKESLET)


@pytest.fixture(scope="module")
def history():
    return mf.adapt(MODEL, unit(2, 4), max_steps=2, exact=STOKESLET)


def inner_points(dim):
    return np.random.default_rng(0).uniform(0.02, 0.98, (50, dim))


def points_in_cells(domain):
    """One point a cell, off its centre and clear of its facets: VTK blurs those by 0.1%."""
    cells = np.arange(geometry.owned(domain.mesh, domain.dim))
    weights = np.arange(1, domain.dim + 2)
    mine = weights / weights.sum() @ geometry.corners(domain.mesh, domain.dim, cells)
    return np.concatenate(WORLD.allgather(mine))


def read_back(points):
    """Probe each of some files at its points, with its consumer's own reader."""

    def read():
        for path, x in points.items():
            np.save(f"{path}.npy", np.pad(x, ((0, 0), (0, 3 - x.shape[1]))))
        run(Path(__file__).with_name("readback.py"), *points)
        return [dict(np.load(f"{path}.npz")) for path in points]

    results = from_root(WORLD, read)
    assert all(found.pop("vtkValidPointMask").all() for found in results)
    return results


def misfit(found, expected):
    """The relative error of values that VTK gives, as 3-vectors and 3 x 3 tensors by rows."""
    padded = np.pad(expected, [(0, 0), *((0, 3 - n) for n in expected.shape[1:])])
    return np.abs(found.reshape(padded.shape) - padded).max() / np.abs(expected).max()


def polynomial(x, degree, shape):
    """Values shaped (points, *shape), of which no two components are alike."""
    slopes = np.sin(1 + np.arange(len(x) * int(np.prod(shape)))).reshape(len(x), -1)
    return ((1 + x.T @ slopes) ** degree + slopes[0]).reshape(-1, *shape)


def write_polynomials(mesh, degree, stem, nodes=LagrangeNodes):
    d, fields = mesh.topology.dim, {}
    for name, shape in {"scalar": (), "vector": (d,), "tensor": (d, d)}.items():
        broken = nodes is LagrangeNodes or name == "tensor"
        fields[name] = fem.Function(
            fem.functionspace(mesh, ("DG" if broken else "P", degree, shape))
        )
        x = fields[name].function_space.tabulate_dof_coordinates().T[:d]
        fields[name].x.array[:] = polynomial(x, degree, shape).ravel()
    writers = {"pvd": write_pvd, "vtu": write_vtu, "xdmf": write_xdmf, "bp": write_bp}
    for ending, write in writers.items():
        write(nodes(mesh, fields), Path(f"{stem}.{ending}"))
    return [Path(f"{stem}.{ending}") for ending in writers]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("nodes", "degrees"), [(LagrangeNodes, range(6)), (SharedNodes, (1, 2, 4))]
)
def test_readers_find_polynomials_of_every_degree(folder, nodes, degrees):
    cases, points = {}, {}
    for dim, degree in product((2, 3), degrees):
        stem = folder / f"k_{dim}.{degree}"
        for path in write_polynomials(unit(dim, 2).mesh, degree, stem, nodes):
            cases[path], points[path] = (dim, degree), inner_points(dim)
            if path.suffix == ".xdmf" and degree > 2:  # It is linear between the nodes.
                points[path] = np.round(2 * degree * points[path]) / (2 * degree)
    for (path, (dim, degree)), found in zip(cases.items(), read_back(points), strict=True):
        # VTK locates a point in XDMF's quadratic tetrahedron to five digits only.
        tolerance = 1e-4 if (path.suffix, dim, degree) == (".xdmf", 3, 2) else 1e-6
        for rank, name in enumerate(["scalar", "vector", "tensor"]):
            expected = polynomial(points[path].T, degree, (dim,) * rank)
            assert misfit(found[name], expected) < tolerance, (path.name, name)
        if path.suffix != ".bp":  # ParaView's integrals take the volumes with their signs.
            assert found["size"].sum() == pytest.approx(1)
        if nodes is SharedNodes and path.suffix in {".vtu", ".xdmf"}:
            assert found["nodes"] == (2 * degree + 1) ** dim


def test_a_curved_cell_is_written_curved(folder):
    corners = [(0, 0), (1, 0), (0, 1), (0.7, 0.7), (0, 0.5), (0.5, 0)]
    element = basix.ufl.element("P", "triangle", 2, shape=(2,))
    mesh = create_mesh(WORLD, np.arange(6)[None], ufl.Mesh(element), np.array(corners))
    in_the_bulge = np.array([(0.65, 0.65)])
    for found in read_back(dict.fromkeys(write_polynomials(mesh, 0, folder / "arc"), in_the_bulge)):
        assert found["scalar"] == pytest.approx(1 + np.sin(1))


@pytest.mark.parallel
def test_files_keep_each_cells_own_values(history, folder):
    solution, x = history.solution, points_in_cells(history.solution.domain)
    whole, some = folder / "new" / "a & b_0.1.pvd", folder / "new" / "a & b_0.5.pvd"
    mf.write(solution, whole)
    mf.write(solution, some, fields="pressure")
    mf.write(solution, folder / "flow.bp")
    mf.write(solution, folder / "flow.bp", fields=["velocity", "velocity_gradient"])
    names = [solution.fields, ["pressure"], ["velocity", "velocity_gradient"]]
    results = read_back(dict.fromkeys([whole, some, folder / "flow.bp"], x))
    for wanted, found in zip(names, results, strict=True):
        assert set(found) == {"size", "nodes", *wanted}
        assert max(misfit(found[name], solution.at(name, x)) for name in wanted) < 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_cells_share_the_nodes_of_a_continuous_flow(folder, dim):
    domain = unit(dim, 2)
    lid = mf.Velocity(lambda x: [x[0] * (1 - x[0]), *(dim - 1) * [0]])
    model = mf.Flow(viscosity=1, density=0, boundary={"top": lid, "*": mf.Velocity()})
    solution = mf.solve(model, domain, method="taylor-hood")
    mf.write(solution, folder / "flow.vtu")
    mf.write(solution, folder / "stress.vtu", fields="stress")
    flow, stress = (meshio.read(folder / name) for name in ("flow.vtu", "stress.vtu"))
    assert (len(flow.points), len(stress.points)) == (5**dim, (dim + 1) * domain.num_cells)
    for name in "velocity", "pressure", "stress":  # Where cells meet, `at` takes their mean too.
        assert misfit(flow.point_data[name], solution.at(name, flow.points[:, :dim])) < 1e-12


def save(history, path):
    if str(path).endswith(".csv"):
        history.to_csv(path)
    else:
        (mf.plot if str(path).endswith(".png") else mf.write)(history.solution, path)


def contents(folder):
    WORLD.barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    WORLD.barrier()
    return found


@pytest.mark.parallel
@pytest.mark.parametrize(
    "name", ["flow.pvd", "flow.vtu", "flow.xdmf", "flow.bp", "flow.png", "flow.csv"]
)
def test_a_full_disk_is_reported_and_loses_nothing(history, folder, name, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "expanduser", lambda path: str(path).replace("~", str(folder)))
        save(history, f"~/{name}")
    before, limits = contents(folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert folder / name in before
    if WORLD.rank == (WORLD.size - 1 if name == "flow.pvd" else 0):
        resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
    try:
        with pytest.raises(OSError, match=f"too large: '{folder / name}'"):
            save(history, folder / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    gc.collect()  # What the traceback held must be safe to free.
    assert contents(folder) == before


def test_only_a_files_own_old_pieces_are_removed(history, folder):
    stale, other = folder / "flow_p7_000000.vtu", folder / "flow2_p7_000000.vtu"
    stale.touch()
    other.touch()
    mf.write(history.solution, folder / "flow.pvd")
    assert other.exists()
    assert not stale.exists()


@pytest.mark.parallel
def test_bad_input_on_rank_zero_fails_on_every_rank(history, folder):
    def mine(bad, good):
        return good if WORLD.rank else bad

    solution, path = history.solution, folder / "flow.pvd"
    with pytest.raises(mf.InputError, match="unknown field 'speed'"):
        mf.write(solution, path, fields=mine(["speed"], None))
    with pytest.raises(mf.InputError, match="path of a file"):
        mf.write(solution, mine(3, path))
    with pytest.raises(mf.InputError, match="plane must be"):
        mf.plot(unit(3, 2), folder / "no.png", plane=mine("z", ("z", 0.5)))


@pytest.mark.parallel
def test_a_file_that_cannot_be_written_fails_on_every_rank(history, folder):
    with pytest.raises(mf.InputError, match=r"\.xdmf or \.bp"):
        mf.write(history.solution, folder / "flow.txt")
    (folder / "mesh.h5").touch()
    with pytest.raises(mf.InputError, match=r"would replace 'mesh\.h5'"):
        mf.write(history.solution, folder / "mesh.xdmf")
    (folder / "file").touch()
    with pytest.raises(OSError, match="file"):
        mf.write(history.solution, folder / "file" / "flow.pvd")


@pytest.mark.parallel
def test_pictures(history, folder):
    cube = mf.solve(MODEL, unit(3, 2))
    for subject, panels in (
        (history, 4),
        (history.solution, 3),
        (history.solution.domain, 1),
        (cube, 3),
    ):
        figure = mf.plot(subject, folder / f"{panels}.png")
        assert (folder / f"{panels}.png").read_bytes().startswith(b"\x89PNG")
        assert len(figure.axes) == panels if WORLD.rank == 0 else figure is None
    with pytest.raises(mf.InputError, match="unknown field 'speed'"):
        mf.plot(history, folder / "no.png", fields=["speed"])


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "method"), [(2, "hdg"), (2, "taylor-hood"), (3, "taylor-hood")])
def test_the_shear_stress_of_a_channel_lies_on_its_walls(folder, dim, method):
    """A drop of 8 along a gap and a length of 1 shears both walls by 4."""
    name = "wall_shear_stress"
    domain = unit(dim, 2).with_boundary("walls", lambda x: abs(x[1] - 0.5) > 0.499)
    boundary = {"left": mf.Pressure(8), "right": mf.Pressure(0), "walls": mf.Velocity()}
    boundary |= {"*": mf.Slip()} if dim == 3 else {}
    solution = mf.solve(mf.Flow(viscosity=1, density=0, boundary=boundary), domain, method=method)
    x = inner_points(dim)
    x[:, 1] = x[:, 1].round()
    paths = [folder / f"flow.{ending}" for ending in ("pvd", "vtu", "xdmf", "bp")]
    for path in paths:
        mf.write(solution, path)
    for found in read_back(dict.fromkeys(paths, x)):
        assert found[name] == pytest.approx(4, rel=1e-3)  # VTK blurs the facets by that much.
    figure = mf.plot(solution, folder / "walls.png", fields=name)
    if WORLD.rank == 0:
        [tiles] = figure.axes[0].collections
        assert np.asarray(tiles.get_array()) == pytest.approx(4)
        corners = np.array([path.vertices[:dim] for path in tiles.get_paths()])
        # In 3D both walls are seen at angles of 30 and 25 degrees.
        seen = 1 if dim == 2 else np.cos(np.radians(30)) * np.cos(np.radians(25))
        assert geometry.volumes(corners).sum() == pytest.approx(2 * seen)


@pytest.mark.parallel
@pytest.mark.parametrize("level", [0, 0.3, 0.5, 1])
def test_a_slice_covers_its_plane_once(level):
    polygons = Section.of(unit(3, 2), ("z", level)).polygons[..., :2]
    area = sum(geometry.volumes(polygons[:, half]).sum() for half in ([0, 1, 2], [0, 2, 3]))
    assert WORLD.allreduce(area) == pytest.approx(1)


@pytest.mark.parallel
def test_a_point_outside_is_refused(history):
    with pytest.raises(mf.InputError, match=r"\(2, 0.5\) lies outside"):
        history.solution.at("pressure", [(0.5, 0.5), (2, 0.5)])


@pytest.mark.parallel
def test_streamlines_follow_the_flow_and_keep_out_of_holes(folder):
    square = mf.rectangle(6, 6, lower=(-1, -1), comm=MPI.COMM_SELF).mesh
    x, cells = square.geometry.x[:, :2], square.geometry.dofmaps[0]
    frame = mf.from_cells(x, cells[np.abs(x[cells].mean(axis=1)).max(axis=1) > 1 / 3])
    spin = mf.Stokes(1, boundary={"*": mf.Velocity(lambda x: (-1e-9 * x[1], 1e-9 * x[0]))})
    solution = mf.solve(spin, frame, degree=1)
    traced = mf.plot(solution, folder / "spin.png", fields="velocity")
    plain = mf.plot(solution, folder / "spin.png", fields="velocity", streamlines=False)
    if WORLD.rank == 0:
        assert len(plain.axes[0].collections) == 1
        lines = [path.vertices for path in traced.axes[0].collections[1].get_paths()]
        assert len(lines) > 10
        assert np.nanmin(np.abs(np.concatenate(lines)).max(axis=1)) > 1 / 3 - 0.01
        radii = [np.hypot(*line.T) for line in lines]
        assert max(np.nanmax(r) - np.nanmin(r) for r in radii) < 0.02


NOTEBOOK = """
from ipykernel.inprocess.manager import InProcessKernelManager
manager = InProcessKernelManager()
manager.start_kernel()
client = manager.client()
client.start_channels()
shown = []
for cell in [
    "import mixedflows as mf; square = mf.rectangle(2, 2)",
    "mf.plot(square, 'square.png')",
    "%matplotlib inline",
    "mf.plot(square)",
    "figure = mf.plot(square)",
]:
    client.execute(cell)
    contents = [message["content"] for message in client.iopub_channel.get_msgs()]
    shown.append(sum("image/png" in content.get("data", ()) for content in contents))
print(*shown)
"""


def test_a_notebook_shows_a_plot_once(folder, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(folder))
    assert run("-c", NOTEBOOK, cwd=folder).split()[-5:] == ["0", "1", "0", "1", "1"]


def test_a_notebook_shows_a_history_as_a_table(history):
    rows = ElementTree.fromstring(history._repr_html_()).findall("tr")
    dofs = [cell.text for cell in rows[0]].index("dofs")
    assert [int(row[dofs].text) for row in rows[1:]] == [step.dofs for step in history.steps]
