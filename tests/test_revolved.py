"""Domains of revolution, against flows in pipes, round balls and towards wells."""

import pickle

import numpy as np
import pytest
import ufl
from revolved_problems import EDDY, shell, well
from scipy.special import i0, i1
from support import WORLD

import mixedflows as mf
from mixedflows import extend, goals

pytestmark = pytest.mark.parallel

schemes = pytest.mark.parametrize("method", ["hdg", "taylor-hood"])

DRIVEN = {"left": mf.Pressure(8), "right": mf.Pressure(0)}


def pipe(cells=2):
    return mf.rectangle(cells, cells).revolved("x")


def creeping(boundary, **more):
    return mf.Flow(viscosity=1, density=0, boundary=boundary, **more)


def assert_within_bar(model, domain, goal, exact, tolerance, **options):
    history = mf.adapt(model, domain, goal=goal, tolerance=tolerance, verbose=False, **options)
    assert abs(history.goal.value - exact) <= history.goal.error <= 1.01 * tolerance * abs(exact)
    return history.solution


def test_measures_are_those_of_the_body():
    tube = mf.rectangle(2, 3, lower=(1, 0), upper=(2, 3)).revolved("y")
    assert tube.measure() == pytest.approx(9 * np.pi)
    assert tube.refine().scaled(2).measure("right") == pytest.approx(48 * np.pi)
    assert f"volume {9 * np.pi:g}" in str(tube)
    assert pipe().measure("bottom") == 0


@schemes
def test_hagen_poiseuille_with_inertia(method):
    model = mf.Flow(viscosity=1, density=10, boundary=DRIVEN | {"*": mf.Velocity()})
    flow = mf.solve(model, pipe(), method=method)
    assert flow.flux("right") == pytest.approx(np.pi)
    assert flow.flux("bottom") == pytest.approx(0)
    assert flow.force("top") == pytest.approx([8 * np.pi, 0])
    assert flow.force("top", along=(1, 1)) == pytest.approx(8 * np.pi)
    assert flow.mean("velocity") == pytest.approx([1, 0], abs=1e-7)
    assert flow.mean("pressure", "top") == pytest.approx(4)
    assert flow.mean("wall_shear_stress") == pytest.approx(4)
    assert flow.at("wall_shear_stress", (0.3, 1)) == pytest.approx(4)
    assert flow.at("stress", (0.5, 0)) == pytest.approx(-4 * np.eye(3), abs=1e-6)
    with pytest.raises(mf.InputError, match="lies on the axis"):
        flow.mean("velocity", "bottom")


@schemes
def test_a_flow_rate_a_resistance_and_a_slip_length(method):
    upright = mf.rectangle(2, 2).revolved("y")
    boundary = {"bottom": mf.FlowRate(np.pi), "top": mf.Resistance(2, 1), "right": mf.Slip(0.25)}
    flow = mf.solve(creeping(boundary), upright, method=method)
    drop = 8 / (1 + 4 * 0.25)
    assert flow.flux("top") == pytest.approx(np.pi)
    assert flow.mean("pressure", "bottom") == pytest.approx(1 + 2 * np.pi + drop)
    assert flow.force("right") == pytest.approx([0, np.pi * drop])


@schemes
def test_the_normal_stress_on_a_cylinder_holds_the_hoop_strain(method):
    # u = 1 / r has a uniform pressure, and the normal stress -p - 2 / r^2.
    gap = mf.rectangle(1, 8, lower=(0, 1), upper=(0.2, 2)).revolved("x")
    boundary = {"bottom": mf.Pressure(2), "top": mf.Pressure(0.5), "*": mf.Slip()}
    flow = mf.solve(creeping(boundary), gap, method=method, degree=3)
    assert flow.flux("top") == pytest.approx(0.4 * np.pi, rel=1e-4)
    assert flow.mean("pressure", "bottom") == pytest.approx(0, abs=2e-3)


@pytest.mark.parametrize("porous", [False, True])
def test_gravity_stirs_nothing(porous):
    model = mf.Darcy(1, force=(-1e4, 0)) if porous else creeping(None, force=(-1e4, 0))
    rest = mf.solve(model, shell(0.5, 1))
    assert mf.errors(rest, mf.Exact((0, 0), lambda x: -1e4 * x[0]))["velocity"] < 1e-8


@schemes
def test_a_periodic_pipe(method):
    cell = pipe(4).with_periodic(("left", "right"))
    flow = mf.solve(creeping({"top": mf.Velocity()}, force=(8, 0)), cell, method=method)
    assert flow.flux("right") == pytest.approx(np.pi)


def test_a_power_law_in_a_pipe():
    model = mf.Flow(
        viscosity=mf.PowerLaw(1, 0.6), density=0, boundary=DRIVEN | {"*": mf.Velocity()}
    )
    exact = np.pi * 0.6 / 2.8 * 4 ** (1 / 0.6)
    assert mf.solve(model, pipe(4)).flux("right") == pytest.approx(exact, rel=1e-4)


@schemes
def test_a_porous_pipe(method):
    model = creeping(DRIVEN | {"*": mf.Velocity()}, permeability=1 / 25)
    exact = 8 * np.pi / 25 * (1 - 2 * i1(5) / (5 * i0(5)))
    assert mf.solve(model, pipe(8), method=method).flux("right") == pytest.approx(exact, rel=1e-3)


@schemes
def test_a_ball_in_a_spherical_vessel(method):
    # Happel and Brenner's wall factor, for a ratio k of the radii.
    k = 0.5
    factor = (1 - k**5) / (1 - 9 / 4 * k + 5 / 2 * k**3 - 9 / 4 * k**5 + k**6)
    model = creeping({"inner": mf.Velocity((-1, 0)), "outer": mf.Velocity()})
    drag = goals.force("inner", (1, 0))
    exact = 6 * np.pi * k * factor
    flow = assert_within_bar(model, shell(k, 1), drag, exact, 1e-3, method=method)
    assert flow.force("inner") == pytest.approx([exact, 0], rel=2e-3)
    assert flow.mean("pressure") == pytest.approx(0, abs=1e-6 * exact)


@schemes
def test_a_smooth_flow_converges_at_the_full_rate(method):
    boundary = {"left": mf.Velocity(), "right": mf.Outlet(), "top": mf.Velocity()}
    model = mf.Flow(viscosity=1, density=0, boundary=boundary).manufactured(EDDY)
    coarse, fine = (mf.solve(model, pipe(n), method=method) for n in (4, 8))
    errors = [mf.errors(flow, EDDY) for flow in (coarse, fine)]
    order = 3 if method == "hdg" else 2
    for name in "velocity", "pressure", "energy":
        assert np.log2(errors[0][name] / errors[1][name]) > order - 0.25
    assert 0.5 < mf.estimate(fine).total / errors[1]["energy"] < 2


def test_darcy_in_a_closed_cylinder():
    exact = mf.Exact(lambda x: (ufl.cos(x[0] + x[1] ** 2), x[1] * x[0]), EDDY.pressure)
    model = mf.Darcy(1).manufactured(exact)
    coarse, fine = (mf.solve(model, pipe(n), degree=1) for n in (4, 8))
    errors = [mf.errors(flow, exact) for flow in (coarse, fine)]
    for name in "pressure", "energy":
        assert np.log2(errors[0][name] / errors[1][name]) > 1.9
    assert 0.5 < mf.estimate(fine).total / errors[1]["energy"] < 2
    assert fine.mean("pressure") == pytest.approx(0, abs=1e-12)
    assert fine.mean("postprocessed_pressure") == pytest.approx(0, abs=1e-12)


def test_a_given_flux_keeps_its_volume_at_the_lowest_degree():
    boundary = {"left": mf.Flux(lambda x: x[1] ** 2 - 1), "right": mf.Pressure(), "*": mf.Flux()}
    flow = mf.solve(mf.Darcy(1, boundary=boundary), pipe())
    assert flow.flux("right") == pytest.approx(np.pi / 2)


def test_a_leaky_sphere_at_one_atmosphere():
    boundary = {"inner": mf.Pressure(101_326), "outer": mf.Leaky(2, 101_325)}
    flow = mf.solve(mf.Darcy(1, boundary=boundary), shell(0.5, 1), degree=1, curved=True)
    assert flow.flux("outer") == pytest.approx(4 * np.pi / 1.5, rel=5e-3)
    assert flow.mean("pressure", "outer") - 101_325 == pytest.approx(1 / 3, rel=5e-3)


def test_leakage_and_a_barrier():
    # Inside the barrier at r = 1, the head is a multiple of I0(r).
    disc = mf.rectangle(1, 4, upper=(1, 2)).revolved("x")
    disc = disc.with_interface("liner", lambda x: np.isclose(x[1], 1))
    disc = disc.with_region("core", lambda x: x[1] < 1)
    model = mf.Darcy(
        1,
        leakage=mf.Leaky({"core": 1, "*": 0}),
        barriers={"liner": 2},
        boundary={"top": mf.Pressure(1), "*": mf.Flux()},
    )
    exact = -2 * np.pi / (i0(1) / i1(1) + 1 / 2 + np.log(2))
    assert mf.solve(model, disc.refine(), degree=1).flux("top") == pytest.approx(exact, rel=1e-4)


def test_saved_domains_keep_the_axis(folder):
    domain = pipe()
    domain.write(folder / "pipe.xdmf")
    assert mf.read_mesh(folder / "pipe.xdmf").measure() == pytest.approx(np.pi)
    if WORLD.size == 1:
        assert pickle.loads(pickle.dumps(domain)).measure() == pytest.approx(np.pi)


def test_thiems_well_resumes_from_a_checkpoint(folder):
    model, layer, exact = well()
    options = {"goal": goals.flux("left"), "checkpoint": folder / "run"}
    for tolerance in 0.1, 0.01:
        assert_within_bar(model, layer, exact=exact, tolerance=tolerance, **options)
    with pytest.raises(mf.InputError, match="revolved about y"):
        mf.adapt(
            model, mf.rectangle(10, 1, lower=(0.1, 0), upper=(100, 10)), max_steps=1, **options
        )


def test_a_small_pipe_fills_its_picture_and_its_tensors_are_written(folder):
    capillary = mf.rectangle(2, 2, upper=(2e-3, 1e-3)).revolved("x")
    flow = mf.solve(creeping(DRIVEN | {"*": mf.Velocity()}), capillary)
    mf.write(flow, folder / "flow.pvd", fields=["stress"])
    figure = mf.plot(flow, folder / "flow.png")
    if WORLD.rank == 0:
        assert figure.axes[0].get_ylim() == pytest.approx((0, 1e-3))
        pieces = [path.read_bytes() for path in folder.rglob("*.vtu")]
        assert pieces
        assert all(b'NumberOfComponents="9"' in piece for piece in pieces)


class Homemade(mf.Darcy):
    def discretize(self, domain, degree, method):
        return HomemadeScheme(self, domain, degree, method)


class HomemadeScheme(extend.Scheme):
    problem = fields = energy = None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.rectangle(1, 2, lower=(0, -1)).revolved("x"), "crosses the x axis"),
        (lambda: mf.rectangle(1, 1).revolved("z"), "'x' or 'y'"),
        (lambda: mf.rectangle(4, 4).with_periodic(("left", "right")).revolved("y"), "axis"),
        (lambda: mf.box(1, 1, 1).revolved("x"), "only a plane domain"),
        (lambda: mf.PolygonMesh.from_domain(pipe()), "PolygonMesh cannot be"),
        (lambda: mf.solve(mf.Stokes(1), pipe()), "Stokes cannot be solved on a revolved"),
        (lambda: mf.solve(mf.Darcy(1), pipe(), method="multiplier"), "multiplier"),
        (lambda: mf.solve(mf.Darcy(1, wells=[mf.Well((0.5, 0.5), 1, 0.1)]), pipe()), "a Well"),
        (lambda: mf.solve(Homemade(1), pipe()), "does not declare supports_revolved"),
        (
            lambda: mf.estimate(mf.solve(*well()[:2]), estimator="guaranteed"),
            "no guaranteed bounds",
        ),
        (lambda: mf.solve(creeping({"bottom": mf.Pressure(1), "*": mf.Slip()}), pipe()), "axis"),
        (lambda: mf.solve(creeping(DRIVEN | {"*": mf.Slip()}), pipe()), "undetermined"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(mf.InputError, match=message):
        call()
