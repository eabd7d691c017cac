"""Periodic domains, and the permeability of a periodic cell."""

import pickle
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from support import WORLD, import_gmsh, warns

import mixedflows as mf
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.schemes.darcy.scheme import DarcyScheme

SIDES = ("left", "right"), ("bottom", "top"), ("front", "back")
CREEPING = mf.Flow(viscosity=1, density=0)
ROCK = mf.Darcy(permeability=1, force=(1, 0))

# Layers of 1 and 9 at 45 degrees conduct as 5 along them, and as 1.8 across.
LAMINATE = mf.Darcy(permeability=lambda x: np.where((x[0] - x[1]) % 1 < 0.5, 1.0, 9.0))
OF_LAMINATE = np.array([[3.4, 1.6, 0], [1.6, 3.4, 0], [0, 0, 5]])

two_ranks_suffice = pytest.mark.skipif(WORLD.size > 2, reason="two ranks suffice")


def torus(dim, n=4, **options):
    cell = mf.rectangle(n, n, **options) if dim == 2 else mf.box(n, n, n, **options)
    return cell.with_periodic(*SIDES[:dim])


def channel():
    return mf.rectangle(4, 4).with_periodic(SIDES[0])


def bars(tensor):
    return np.vectorize(lambda entry: entry.error)(np.asarray(tensor))


def assert_within_bars(tensor, exact, slack=1e-10):
    assert (abs(tensor.astype(float) - exact) <= bars(tensor) + slack * np.max(exact)).all()


def round_array(centre, radius, size):
    """Mesh the unit cell round a ball and its images, with matching faces."""
    gmsh = import_gmsh()
    dim = len(centre)
    images = np.add(centre, list(np.ndindex(*[3] * dim))) - 1
    images = images[np.linalg.norm(images - images.clip(0, 1), axis=1) < radius]
    gmsh.initialize(["gmsh", "-v", "0", "-clmin", str(size), "-clmax", str(size)])
    occ = gmsh.model.occ
    whole = occ.addBox(0, 0, 0, 1, 1, 1) if dim == 3 else occ.addRectangle(0, 0, 0, 1, 1)
    balls = [
        occ.addSphere(*c, radius) if dim == 3 else occ.addDisk(*c, 0, radius, radius)
        for c in images
    ]
    occ.cut([(dim, whole)], [(dim, ball) for ball in balls])
    occ.synchronize()
    faces = {face[1]: occ.getCenterOfMass(*face) for face in gmsh.model.getEntities(dim - 1)}
    for shift in np.eye(3)[:dim]:
        move = np.eye(4)
        move[:3, 3] = shift
        for a, b in ((a, b) for a in faces for b in faces):
            if np.allclose(faces[a] + shift, faces[b], atol=1e-6):
                gmsh.model.mesh.setPeriodic(dim - 1, [b], [a], move.ravel())
    gmsh.model.mesh.generate(dim)
    tags, x, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElements(dim)[2][0].reshape(-1, dim + 1) - 1
    gmsh.finalize()
    cell = mf.from_cells(x.reshape(-1, 3)[np.argsort(tags), :dim], cells)
    pairs = [(f"low {i}", f"high {i}") for i in range(dim)]
    for i, at in np.ndindex(dim, 2):
        cell = cell.with_boundary(pairs[i][at], lambda x, i=i, at=at: np.isclose(x[i], at))
    for i, c in enumerate(images):
        cell = cell.with_boundary(
            f"ball {i}", lambda x, c=c: np.linalg.norm(x[:dim].T - c, axis=1) < radius
        )
        cell = cell.with_shape(f"ball {i}", mf.sphere(c, radius))
    return cell.with_periodic(*pairs)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
@two_ranks_suffice
def test_a_laminate(dim):
    tensor = mf.permeability(replace(LAMINATE, viscosity=1e-3), torus(dim), 1e-6)
    assert_within_bars(tensor, OF_LAMINATE[:dim, :dim])
    assert str(tensor).count("±") == dim**2


@pytest.mark.parallel
def test_a_laminate_in_an_oblique_cell_with_a_seam_between_regions():
    mesh = mf.rectangle(4, 4, comm=MPI.COMM_SELF).mesh
    cell = mf.from_cells(mesh.geometry.x[:, :2] @ [[1, 0], [0.5, 1]], mesh.geometry.dofmaps[0])
    for at in 0, 1:
        cell = cell.with_boundary(SIDES[0][at], lambda x, at=at: np.isclose(x[0] - x[1] / 2, at))
        cell = cell.with_boundary(SIDES[1][at], lambda x, at=at: np.isclose(x[1], at))
    cell = cell.with_region("sand", lambda x: x[0] - x[1] / 2 > 0.5).with_periodic(*SIDES[:2])
    tensor = mf.permeability(mf.Darcy({"sand": 9, "*": 1}), cell, 1e-6)
    assert_within_bars(tensor, np.array([[2.44, 1.28], [1.28, 4.36]]))


@pytest.mark.parallel
@two_ranks_suffice
def test_a_checkerboard_conducts_as_the_geometric_mean():
    tensor = mf.permeability(mf.Darcy(mf.Grid([[1, 9], [9, 1]], (0, 0), (1, 1))), torus(2), 0.02)
    assert_within_bars(tensor, 3 * np.eye(2))
    assert bars(tensor).max() <= 0.02 * 3


@pytest.mark.parallel
@pytest.mark.parametrize(("method", "centre"), [("hdg", (0.13, 0.45)), ("taylor-hood", (0.1, 0.9))])
@two_ranks_suffice
def test_cylinders_of_sangani_and_acrivos(method, centre):
    cell = round_array(centre, (0.3 / np.pi) ** 0.5, 0.12)
    tensor = mf.permeability(CREEPING, cell, 0.003, method=method)
    assert_within_bars(tensor, np.eye(2) / 102.9, slack=0.05 / 102.9)  # Its last digit.


def test_spheres_of_zick_and_homsy():
    radius = (3 * 0.125 / (4 * np.pi)) ** (1 / 3)
    cell = round_array((0.45, 0.5, 0.53), radius, 0.15)
    driven = replace(CREEPING, force=(1, 0, 0))
    found = mf.adapt(driven, cell, goal=mf.goals.flux("high 0"), max_steps=1, method="taylor-hood")
    assert abs(found.goal.value - 1 / (6 * np.pi * radius * 4.292)) < found.goal.error
    assert found.goal.error < 0.05 * found.goal.value


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["hdg", "taylor-hood"])
def test_poiseuille_flow_under_gravity(method):
    solution = mf.solve(replace(CREEPING, force=(12, -5)), channel(), method=method)
    fluxes = [solution.flux(part) for part in ("left", "right", ("left", "right"))]
    assert fluxes == pytest.approx([-1, 1, 0], abs=1e-6)
    assert solution.force("top") == pytest.approx([6, -2.5], abs=1e-5)
    assert solution.mean("wall_shear_stress") == pytest.approx(6)
    assert solution.at("pressure", [(0, 0), (1, 0), (1, 1)]) == pytest.approx([2.5, 2.5, -2.5])


def test_a_flow_rate_between_walls_with_periodic_sides():
    model = mf.Darcy(2, boundary={"bottom": mf.FlowRate(3), "top": mf.Pressure(0)})
    assert mf.solve(model, channel()).mean("pressure", "bottom") == pytest.approx(1.5)


def test_the_pseudostress_scheme_converges_across_a_seam():
    def velocity(x):
        wave = ufl.sin(2 * ufl.pi * x[0] + 1) * ufl.exp(x[1])
        return wave, -wave.dx(0)

    exact = mf.Exact(velocity, lambda x: ufl.cos(2 * ufl.pi * x[0]) * x[1])
    model = mf.Stokes(1.0).manufactured(exact)
    fine = channel().refine()
    errors = [mf.errors(mf.solve(model, cell), exact)["energy"] for cell in (fine, fine.refine())]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_seams_stay_matched_when_one_side_is_refined(dim):
    cell = torus(dim, 1)
    random = np.random.default_rng(WORLD.rank)
    for _ in range(3):
        lowest = geometry.corners(cell.mesh, dim, slice(None)).min(axis=(1, 2))
        cell = cell.refine(random.permutation(np.flatnonzero(lowest == 0))[:3])
    force = (1, 2, 3)[:dim]
    assert mf.solve(mf.Darcy(1, force=force), cell).mean("velocity") == pytest.approx(force)


def test_rounded_coordinates_are_moved_onto_translates():
    mesh = mf.box(3, 3, 3).mesh
    x = mesh.geometry.x + 1e-5 * np.random.default_rng(0).random(mesh.geometry.x.shape)
    cell = mf.from_cells(x, mesh.geometry.dofmaps[0])
    cell = cell.with_boundary("a", lambda x: x[0] < 0.01).with_boundary("b", lambda x: x[0] > 0.99)
    x = cell.with_periodic(("a", "b")).refine().refine([0, 1, 2]).mesh.geometry.x
    first, second = (np.sort(x[on], axis=0) for on in (x[:, 0] < 1e-3, x[:, 0] > 1 - 1e-3))
    assert np.ptp(second - first, axis=0) == pytest.approx(0, abs=1e-14)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["hdg", "taylor-hood"])
def test_an_image_gives_the_same_flow_wherever_its_seams_cut(method):
    image = np.ones((4, 4), dtype=bool)
    image[[0, 1, 1, 3], [0, 1, 2, 2]] = False  # Two grains touch at a corner.
    means = []
    for shift in (0, 0), (3, 3), (2, 1):
        cell = mf.Grid(np.roll(image, shift, (0, 1)), (0, 0), (1, 1)).domain(periodic=True)
        driven = replace(CREEPING, force=(1, 2))
        means.append(mf.solve(driven, cell, method=method).mean("velocity"))
    assert np.array(means) == pytest.approx(np.tile(means[0], (3, 1)), rel=1e-6)


@pytest.mark.parallel
def test_a_slit_that_a_seam_cuts_in_two_conducts_along_one_axis():
    image = np.zeros((4, 8), dtype=bool)
    image[:, [0, -1]] = True
    cell = mf.Grid(image, (0, 0), (4e-6, 8e-6)).domain(periodic=True)
    tensor = mf.permeability(mf.Flow(viscosity=1e-3, density=0), cell)
    assert_within_bars(tensor, np.diag([2e-6**3 / (12 * 8e-6), 0]), slack=1e-7)


def test_an_image_that_does_not_repeat_is_warned_of():
    x, y = np.indices((16, 16))
    with warns(r"does not look periodic along x.*np\.pad"):
        mf.Grid(abs(y - x / 2 - 4) < 4, (0, 0), (1, 1)).domain(periodic="x", keep="all")


@pytest.mark.parametrize("dim", [2, 3])
def test_nothing_leaks_between_voxels_that_only_touch(dim):
    image = np.zeros((6, 6, 2)[:dim], dtype=bool)
    image[:3, 2] = image[3:, 3] = True
    ends = {"left": mf.Pressure(1), "right": mf.Pressure(0), "*": mf.Velocity()}
    pores = mf.Grid(image, [0] * dim, image.shape).domain(keep="all")
    solution = mf.solve(replace(CREEPING, boundary=ends), pores, method="taylor-hood")
    assert solution.flux("right") == pytest.approx(0, abs=1e-12)


@pytest.mark.parallel
def test_edits_and_files_keep_the_periods(folder):
    cell = channel().with_region("lid", lambda x: x[1] > 0.75)
    cell = cell.with_interface("plate", lambda x: np.isclose(x[1], 0.25))
    cell.without("lid").cut_along("plate").scaled(2).write(folder / "cell.xdmf")
    assert 'Value="2"' in (folder / "cell.xdmf").read_text()
    solution = mf.solve(replace(CREEPING, force=(12, 0)), mf.read_mesh(folder / "cell.xdmf"))
    assert solution.flux("right") == pytest.approx(0.5**3 + 1**3)


def test_a_pickle_keeps_the_periods():
    cell = pickle.loads(pickle.dumps(channel()))
    assert mf.solve(ROCK, cell).flux("right") == pytest.approx(1)
    assert b"domain.symmetry" not in pickle.dumps(mf.rectangle(1, 1))


@pytest.mark.parallel
def test_a_checkpoint_resumes_and_refuses_the_open_domain(folder):
    model = mf.Darcy(mf.Grid([[1, 9], [9, 1]], (0, 0), (1, 1)), force=(1, 0))
    whole = mf.adapt(model, torus(2), max_steps=3)
    mf.adapt(model, torus(2), max_steps=2, checkpoint=folder)
    resumed = mf.adapt(model, torus(2), max_steps=3, checkpoint=folder)
    assert resumed.solution.flux("right") == pytest.approx(whole.solution.flux("right"))
    assert np.load(folder / "checkpoint.npz")["version"] == 2
    with pytest.raises(mf.InputError, match="periodic from 'left' to 'right'"):
        mf.adapt(model, mf.rectangle(4, 4), max_steps=3, checkpoint=folder)


def test_the_picture_of_a_small_cell_fills_its_panel(folder):
    solution = mf.solve(replace(CREEPING, force=(1, 0)), channel().scaled(1e-4))
    figure = mf.plot(solution, folder / "cell.png")
    assert figure.axes[0].get_xlim() == pytest.approx((0, 1e-4), abs=1e-5)


class Undeclared(DarcyScheme):
    supports_periodic = Scheme.supports_periodic


class OwnModel(mf.Darcy):
    def discretize(self, domain, degree, method):
        return Undeclared(self, domain, degree, method)


def lopsided():
    cell = mf.rectangle(4, 4)
    return cell.refine(geometry.corners(cell.mesh, 2, slice(None))[..., 0].min(axis=1) == 0)


def corner():
    return channel().with_region("corner", lambda x: np.maximum(x[0], x[1]) < 0.25)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: lopsided().with_periodic(SIDES[0]), r"'right' at \(1, 0.125\).*setPeriodic"),
        (lambda: mf.rectangle(4, 4).with_periodic("left", "right"), "takes pairs"),
        (lambda: mf.rectangle(4, 4).with_periodic(("left", "top")), "do not match"),
        (lambda: channel().with_periodic(SIDES[0]), "share facets"),
        (lambda: corner().without("corner"), "with_periodic after without"),
        (lambda: channel().revolved("y"), "along the axis"),
        (lambda: mf.solve(mf.Darcy(1, boundary={"left": mf.Flux()}), channel()), "is periodic"),
        (lambda: mf.solve(ROCK, channel(), method="multiplier"), "'multiplier'.*periodic"),
        (lambda: mf.solve(OwnModel(1), channel()), "supports_periodic"),
        (lambda: mf.bounds(mf.solve(ROCK, channel()), mf.goals.flux("right")), "periodic"),
        (lambda: mf.estimate(mf.solve(ROCK, channel()), estimator="guaranteed"), "periodic"),
        (lambda: mf.solve(CREEPING, torus(2)), "undetermined"),
        (lambda: mf.permeability(mf.Darcy(1), channel()), "in all 2 directions"),
        (lambda: mf.permeability(ROCK, torus(2)), "no force"),
        (lambda: mf.permeability(replace(CREEPING, density=1), torus(2)), "density=0"),
        (lambda: mf.permeability(mf.Darcy(1, barus=1), torus(2)), "barus=0"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(mf.InputError, match=message):
        action()
