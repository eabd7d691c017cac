"""`Flow`, and the HDG scheme on the other viscous models."""

import flows
import numpy as np
import pytest
import ufl
from flows import ATMOSPHERE, BLOOD, WALL, WATER, between
from support import rate, unit, warns

import mixedflows as mf
from mixedflows.fem import forms


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("permeability", "velocity_error"),
    [(np.inf, 2.68753e-3), (1e-4, 2.68272e-3), (1e-16, 2.67989e-3)],
)
def test_the_error_does_not_feel_the_pressure(permeability, velocity_error):
    """The errors are those of an independent program."""
    model, exact = flows.smooth(2, permeability)
    coarse, fine = (mf.solve(model, unit(2, n), degree=1, method="hdg") for n in (8, 16))
    errors = [mf.errors(solution, exact) for solution in (coarse, fine)]
    assert errors[1]["velocity"] == pytest.approx(velocity_error, rel=1e-5)
    for name in "velocity", "pressure", "energy":
        assert rate(*(e[name] for e in errors)) > 1.9
    assert 0.5 < mf.estimate(fine).total / errors[1]["energy"] < 2.5
    mesh = fine.domain.mesh
    divergence = forms.integrate(mesh, {"": ufl.div(fine.velocity) ** 2 * ufl.dx})[""] ** 0.5
    assert divergence < 1e-9


def test_in_3d():
    model, exact = flows.smooth(3, 1e-12)
    solution = mf.solve(model, unit(3, 4), degree=0, method="hdg")
    assert mf.errors(solution, exact)["velocity"] == pytest.approx(0.303855, rel=1e-4)


@pytest.mark.parametrize("by_pressure", [False, True])
@pytest.mark.parametrize("reynolds", [10, 1000])
def test_poiseuille_flow_of_water_is_exact(reynolds, by_pressure):
    assert flows.poiseuille(reynolds, by_pressure, ambient=0) == pytest.approx((0, 0), abs=1e-8)


@pytest.mark.parametrize("by_pressure", [False, pytest.param(True, marks=pytest.mark.parallel)])
@pytest.mark.parametrize("permeability", [1e-9, 1e-16])
def test_a_plug_under_gravity_and_the_atmosphere(permeability, by_pressure):
    assert abs(flows.plug(permeability, by_pressure, gravity=9.81, ambient=ATMOSPHERE)) < 1e-3


def test_a_tensor_permeability_beside_free_fluid():
    """Between slip walls the flow is uniform, and only K_xx resists it."""
    domain = mf.rectangle(6, 2).with_region("rock", lambda x: x[0] > 0.5)
    model = mf.Flow(
        viscosity=1e-3,
        density=0,
        permeability={"rock": np.diag([2e-12, 1e-15]), "*": np.inf},
        boundary={"left": mf.Flux(-1e-4), "right": mf.Pressure(), "*": mf.Slip()},
    )
    solution = mf.solve(model, domain, degree=1)
    assert solution.mean("pressure", "left") == pytest.approx(1e-7 * 0.5 / 2e-12, rel=1e-8)
    assert solution.mean("pressure", "rock") == pytest.approx(1e-7 * 0.25 / 2e-12, rel=1e-8)
    assert solution.mean("velocity") == pytest.approx([1e-4, 0], abs=1e-11)


def test_blood_in_a_channel():
    """The flow rate follows from viscosity(rate) * rate = -y dp/dx."""
    assert flows.blood_channel(BLOOD) == pytest.approx(1.992280e-4, rel=1e-3)


def test_a_rigid_rotation_adds_no_stress():
    """A law of the full gradient would thin the fluid. In pure strain the rate is 2 * 3."""
    moving = mf.Velocity(lambda x: (3 * x[0] - 10 * x[1], 10 * x[0] - 3 * x[1]))
    model = mf.Flow(viscosity=BLOOD, density=0, boundary={"*": moving})
    solution = mf.solve(model, unit(2, 2), degree=1)
    viscosity = 0.00345 + 0.05255 * (1 + (3.313 * 6) ** 2) ** (-0.6432 / 2)
    assert solution.mean("stress") == pytest.approx(6 * viscosity * np.diag([1, -1]), abs=1e-9)
    assert solution.force("right") == pytest.approx([-6 * viscosity, 0], abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("viscosity", [BLOOD, 1e-3])
@pytest.mark.parametrize(("dim", "n"), [(2, 2), (2, 6), (3, 2)])
def test_a_pressure_that_vanishes_in_a_closed_domain_keeps_its_digits(dim, n, viscosity):
    """Refinement then goes on to round-off, where the free level must not drift."""
    moving = mf.Velocity(lambda x: (3 * x[0] - 10 * x[1], 10 * x[0] - 3 * x[1], 0)[:dim])
    model = mf.Flow(viscosity=viscosity, density=0, boundary={"*": moving})
    solution = mf.solve(model, unit(dim, n), degree=1)
    assert np.abs(solution.pressure.x.array).max(initial=0) < 1e-12


def test_an_outlet_lets_a_developed_flow_leave_in_the_symmetric_form():
    boundary = {"left": flows.parabola(1, 1), "right": mf.Outlet(), **WALL}
    model = mf.Flow(viscosity={"*": 2}, density=0, boundary=boundary)
    solution = mf.solve(model, unit(2, 3), degree=2)
    assert solution.at("velocity", (0.99, 0.1)) == pytest.approx([0.54, 0], abs=1e-9)
    assert solution.force("top") == pytest.approx([12, 12], rel=1e-9)


def test_the_cavity_from_rest_and_from_a_start():
    """Botella and Peyret (1998) give the extrema."""
    coarse = mf.solve(flows.cavity(1000), unit(2, 12))
    fine = mf.solve(flows.cavity(1000), unit(2, 20), start=coarse)
    assert flows.extrema(fine) == pytest.approx((-0.388570, 0.376945, -0.527077), rel=0.01)
    assert fine.newton_steps < coarse.newton_steps
    assert fine.force(("left", "right", "bottom")) == pytest.approx(-fine.force("top"), rel=1e-5)


@pytest.mark.parallel
def test_a_closed_pore_gets_a_pressure_level_of_its_own():
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    points, cells = (
        np.vstack([square, np.add(square, (2, 0))]),
        [(0, 1, 2), (0, 2, 3), (4, 5, 6), (4, 6, 7)],
    )
    domain = mf.from_cells(points, cells).refine().with_region("pore", lambda x: x[0] > 1.5)
    domain = domain.with_boundary("in", lambda x: x[0] == 0).with_boundary(
        "out", lambda x: x[0] == 1
    )
    boundary = {"in": mf.Pressure(ATMOSPHERE + 9), "out": mf.Pressure(ATMOSPHERE), **WALL}
    solution = mf.solve(mf.Flow(viscosity=1, density=0, force=(3, 0), boundary=boundary), domain)
    assert solution.flux("out") == pytest.approx(1, rel=1e-8)
    assert solution.at("pressure", (2.9, 0.3)) == pytest.approx(1.2, rel=1e-8)
    assert solution.mean("velocity", "pore") == pytest.approx([0, 0], abs=1e-10)


def test_without_a_force_stokes_flow_has_the_gradient_of_the_pseudostress_scheme():
    model = mf.Stokes(viscosity=2, boundary={"top": mf.Velocity((1, 0)), **WALL})
    points = [(0.3, 0.8), (0.7, 0.1)]
    both = [mf.solve(model, unit(2, 4), degree=0, method=m) for m in (None, "hdg")]
    assert both[1].at("velocity_gradient", points) == pytest.approx(
        both[0].at("velocity_gradient", points), abs=1e-9
    )


def test_nonlinear_brinkman_flow_converges_at_the_full_rate():
    _, exact = flows.smooth(2, 1)
    model = mf.NonlinearBrinkman(viscosity=mf.Carreau(1, 1, -0.25), drag=3).manufactured(exact)
    found = [mf.errors(mf.solve(model, unit(2, n), degree=1, method="hdg"), exact) for n in (6, 12)]
    assert rate(*(e["energy"] for e in found)) == pytest.approx(2, abs=0.15)


@pytest.mark.parallel
def test_pressure_drives_the_pseudostress_schemes():
    solution = mf.solve(mf.Stokes(viscosity=1, boundary=between(17, 5)), unit(2, 4), degree=1)
    assert solution.flux("right") == pytest.approx(1, rel=1e-9)
    assert solution.mean("pressure", "left") == pytest.approx(17, rel=1e-9)
    assert mf.estimate(solution).terms["traction"] < 1e-8


def test_gravity_swamps_the_pseudostress_scheme_which_says_so():
    model = mf.Stokes(viscosity=1e-3, force=(0, -9810), boundary={"*": flows.parabola(1e-3, 1)})
    with warns('swamp the velocity.*method="hdg"'):
        mf.solve(model, unit(2, 4))
    assert mf.solve(model, unit(2, 4), method="hdg").at("velocity", (0.4, 0.5)) == pytest.approx(
        [1.5e-3, 0], abs=1e-8
    )


@pytest.mark.parametrize(
    "model",
    [
        mf.Darcy(permeability=1, force=(0, -9810), boundary=between(1) | {"*": mf.Flux()}),
        mf.Flow(viscosity=1, density=0, force={"*": (0, -9810)}, boundary=between(1)),
    ],
)
def test_gravity_along_a_constant_pressure_is_reported(model):
    with warns("force runs along the open boundary.*hydrostatic"):
        mf.solve(model, unit(2, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.Flow(viscosity=1, density=-1), "density must be"),
        (lambda: mf.Flow(viscosity=mf.Carreau(1, 1, -0.2), density=1), "takes CarreauYasuda"),
        (lambda: mf.Stokes(viscosity=BLOOD), "viscosity must be"),
        (lambda: mf.CarreauYasuda(0.00345, 0.056, 3.3, 0.36), "comes first"),
        (lambda: mf.PowerLaw(1, 0), "index must be"),
        (lambda: mf.Rheology(lambda rate: rate**-0.3), "PowerLaw stays so at rest"),
        (lambda: mf.solve(mf.Flow(**WATER), unit(2, 1), degree=0), "degree 1 or more"),
        (lambda: mf.solve(mf.Flow(**WATER), mf.PolygonMesh.rectangle(1, 1)), "needs a Domain"),
        (
            lambda: mf.solve(mf.Flow(**WATER, boundary={"*": mf.Outlet()}), unit(2, 1)),
            "undetermined",
        ),
        (
            lambda: mf.solve(mf.Flow(**WATER), unit(2, 1), start=mf.solve(mf.Darcy(1), unit(2, 1))),
            "cannot start from a solution of Darcy",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mf.InputError, match=message):
        call()


def test_multigrid_takes_a_fast_inflow_from_rest():
    """A uniform stream between slipping walls is exact at any Reynolds number."""
    ends = {"left": mf.Velocity((1, 0, 0)), "right": mf.Outlet(), "*": mf.Slip()}
    model = mf.Flow(viscosity=1, density=500, boundary=ends)
    solution = mf.solve(model, mf.box(8, 3, 3, upper=(2, 0.5, 0.5)), degree=1, solver="iterative")
    assert solution.at("velocity", (1.3, 0.2, 0.1)) == pytest.approx([1, 0, 0], abs=1e-8)
    assert solution.newton_steps <= 4  # The creeping flow is the solution already.
