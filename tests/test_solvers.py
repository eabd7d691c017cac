"""Every solver gives the direct solver's answer, and says so when it cannot."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import coupled, coupled_domain, forchheimer
from support import STOKESLET, WORLD, coarse_for_the_drag, unit, warns

import mixedflows as mf
from mixedflows.fem import forms
from mixedflows.runtime.parallel import total
from mixedflows.solution import discretize
from mixedflows.solvers import choice, forecast, petsc
from mixedflows.solvers.assembled import Assembled
from mixedflows.solvers.driver import Solver
from mixedflows.solvers.problem import Options, Picard, Problem

STOKES = mf.Stokes(2.0).manufactured(STOKESLET)
ENDS = {"left": mf.Pressure(2e7), "right": mf.Pressure(1e7), "*": mf.Flux()}
ROCK = mf.Grid(10 ** np.random.default_rng(0).uniform(-18, -14, (4, 4, 4)), (0, 0, 0), (1, 1, 1))
DUCT = {"left": mf.Velocity((1e-6, 0)), "right": mf.Outlet(), "top": mf.Slip(), "*": mf.Velocity()}

CASES = {
    "Darcy in SI units": lambda: (mf.Darcy(ROCK, 1e-3, boundary=ENDS), unit(3, 8), 0),
    "Darcy, degree 1": lambda: (mf.Darcy(1e-18, 1e-3, boundary=ENDS), unit(2, 16), 1),
    "Stokes, closed": lambda: (STOKES, unit(3, 6), 0),
    "Stokes, degree 1": lambda: (STOKES, unit(2, 16), 1),
    "strong drag": lambda: (
        mf.BrinkmanForchheimer(1e-3, 1e-5, convection=False, boundary=DUCT),
        unit(2, 32),
        0,
    ),
    "Forchheimer": lambda: (forchheimer(3)[0], unit(3, 5), 0),
    "Brinkman-Darcy": lambda: (coupled()[0], coupled_domain(3, 2), 0),
}


@pytest.mark.parallel
@pytest.mark.parametrize("case", CASES)
@coarse_for_the_drag
def test_solvers_agree(case):
    model, domain, degree = CASES[case]()
    direct = mf.solve(model, domain, degree=degree, solver="direct")
    for solver, tolerance in ("auto", 1e-9), ("iterative", 1e-6):
        other = mf.solve(model, domain, degree=degree, solver=solver)
        assert other.newton_steps == direct.newton_steps
        for name in "velocity", "pressure":
            expected, found = direct.fields[name].x.array, other.fields[name].x.array
            size = max(WORLD.allgather(np.abs(expected).max()))
            assert np.abs(found - expected).max() <= tolerance * size


def test_iterations_hardly_grow_with_the_mesh():
    coarse, fine = (mf.solve(STOKES, unit(3, n), solver="iterative") for n in (6, 12))
    assert 5 < fine.linear_iterations <= 1.5 * coarse.linear_iterations


@pytest.mark.parallel
def test_auto_logs_its_choice_and_falls_back_aloud(monkeypatch, caplog):
    monkeypatch.setattr(choice, "MULTIGRID_FROM", 100)
    monkeypatch.setattr(forecast, "BREAK_EVEN", 0)
    domain, stalling = unit(3, 3), {"reduced_ksp_max_it": 2}
    with caplog.at_level("INFO", "mixedflows"), warns("falling back to a direct solver"):
        solution = mf.solve(STOKES, domain, petsc_options=stalling)
    assert ("multigrid" in caplog.text) == (WORLD.rank == 0)
    direct = mf.solve(STOKES, domain, solver="direct")
    assert solution.flux("top") == pytest.approx(direct.flux("top"))
    with pytest.raises(mf.ConvergenceError, match=r"iterative solver.*stopped.*limit of 2 iter"):
        mf.solve(STOKES, domain, solver="iterative", petsc_options=stalling)


def test_mumps_gets_more_room_when_it_runs_out(caplog):
    with caplog.at_level("INFO", "mixedflows"):
        solution = mf.solve(
            STOKES, unit(2, 32), solver="direct", petsc_options={"mat_mumps_icntl_14": -90}
        )
    assert "ran out of workspace" in caplog.text
    assert mf.errors(solution, STOKESLET)["pseudostress"] < 1e-3


@pytest.mark.parallel
def test_options_override_and_leave_nothing_behind():
    before = PETSc.Options().getAll()
    schur = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_velocity_pc_type": "jacobi",
        "fieldsplit_potential_pc_type": "gamg",
    }
    solution = mf.solve(mf.Darcy(1, boundary=ENDS), unit(2, 8), petsc_options=schur)
    assert solution.flux("right") == pytest.approx(1e7)
    with pytest.raises(mf.ConvergenceError, match=r"DIVERGED_(MAX_)?IT"):
        mf.solve(STOKES, unit(2, 4), petsc_options={"pc_type": "none", "ksp_max_it": 2})
    with pytest.raises(mf.InputError, match="no_such_method"):
        mf.solve(STOKES, unit(2, 4), petsc_options={"ksp_type": "no_such_method"})
    assert PETSc.Options().getAll() == before


def test_a_solve_that_only_claims_success_is_caught():
    with pytest.raises(mf.ConvergenceError, match="of the residual"):
        mf.solve(STOKES, unit(2, 4), petsc_options={"ksp_type": "preonly", "pc_type": "none"})


def test_the_multiplier_methods_have_no_iterative_solver():
    with pytest.raises(mf.InputError, match="no iterative solver"):
        mf.solve(mf.Darcy(1, boundary=ENDS), unit(2, 2), method="multiplier", solver="iterative")


def burgers(viscosity):
    """(u . grad) u = viscosity lap u with a boundary layer, as a problem of our own."""
    mesh = unit(2, 8).mesh
    space = fem.functionspace(mesh, ("P", 1, (2,)))
    u, copy, weight = fem.Function(space), fem.Function(space), forms.constant(mesh, 1)
    [v] = ufl.TestFunctions(ufl.MixedFunctionSpace(space))
    wind = weight * u + (1 - weight) * copy
    diffusion = forms.constant(mesh, viscosity) * ufl.inner(ufl.grad(u), ufl.grad(v))
    nodes = fem.locate_dofs_geometrical(space, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.49)
    return Problem(
        unknowns=[u],
        operator=(diffusion + ufl.inner(ufl.grad(u) * wind, v)) * ufl.dx,
        load=ufl.inner(forms.constant(mesh, (1, 0.5)), v) * ufl.dx,
        fixed={u: np.concatenate([2 * nodes, 2 * nodes + 1])},
        picard=Picard(weight, {u: copy}),
    ), weight


def test_picard_steps_lead_from_rest_and_spare_a_good_guess(monkeypatch):
    problem, weight = burgers(0.05)
    weights, update = [], Assembled.update
    monkeypatch.setattr(Assembled, "update", lambda j: (weights.append(float(weight)), update(j)))
    with Solver(problem, Options()) as solver:
        solver.solve()
        assert (weights[0], weights[-1], float(weight)) == (0, 1, 1)
        solved = solver.system.state
        assert np.abs(solver.system.residual()[~solver.system.fixed]).max() < 1e-10
        weights.clear()
        solver.system.state = 1.05 * solved
        solver.solve()
        assert set(weights) == {1}
        assert solver.system.state == pytest.approx(solved, abs=1e-9)


def channel(polygons=False):
    """2 cm by 1 cm, with a porous bed in its lower half."""
    if polygons:
        return mf.PolygonMesh.rectangle(8, 4, upper=(0.02, 0.01))
    return mf.rectangle(8, 4, upper=(0.02, 0.01)).with_region("bed", lambda x: x[1] < 0.005)


def pushed(ambient, drop):
    ends = {"left": mf.Outlet((ambient + drop, 0)), "right": mf.Outlet((-ambient, 0))}
    return ends | {"*": mf.Velocity()}


def seeping(ambient):
    return {"left": mf.Pressure(ambient + 10), "right": mf.Pressure(ambient), "*": mf.Flux()}


ROCKS = {"bed": 1e-12, "*": 1e-10}
BLOOD = mf.Carreau(3e-3, 5e-2, -0.25)
MODELS = {
    "Stokes": lambda p: mf.Stokes(viscosity=1e-3, boundary=pushed(p, 0.1)),
    "Navier-Stokes": lambda p: mf.BrinkmanForchheimer(1e-6, boundary=pushed(p / 1e3, 1e-6)),
    "Carreau": lambda p: mf.NonlinearBrinkman(BLOOD, drag=1.0, boundary=pushed(p, 1)),
    "Darcy": lambda p: mf.Darcy(permeability=ROCKS, viscosity=1e-3, boundary=seeping(p)),
    "Brinkman-Darcy": lambda p: mf.BrinkmanDarcy(1e-3, ROCKS, "bed", boundary=seeping(p)),
}


@pytest.mark.parametrize(
    ("name", "method", "solver"),
    [
        *((name, None, solver) for name in MODELS for solver in ("auto", "direct", "iterative")),
        ("Carreau", "polygons", "auto"),
        ("Darcy", "picard", "iterative"),
        ("Darcy", "multiplier", "auto"),
        ("Brinkman-Darcy", "multiplier", "auto"),
    ],
)
def test_an_ambient_pressure_changes_no_velocity(name, method, solver):
    domain = channel(polygons=method == "polygons")
    options = {"method": None if method == "polygons" else method, "solver": solver}
    gauge, *others = (
        mf.solve(MODELS[name](ambient), domain, **options).velocity.x.array
        for ambient in (0, 1e5, 1e7)
    )
    # In water, the last bit of a stress of 1e7 Pa shears to 1e-8 m/s from the wall to the middle.
    round_off = (name == "Navier-Stokes") * np.finfo(float).eps * 0.005 / 1e-3
    for ambient, velocity in zip((1e5, 1e7), others, strict=True):
        assert np.abs(velocity - gauge).max() <= 1e-6 * np.abs(gauge).max() + round_off * ambient


@pytest.mark.parametrize("convection", [False, True])
@pytest.mark.parametrize("inlet", [mf.Velocity((1e-6, 0)), mf.Outlet((10, 0))])
def test_a_tight_plug_beside_free_fluid_obeys_darcys_law(inlet, convection):
    domain = channel().with_region("plug", lambda x: abs(x[0] - 0.01) < 0.005)
    model = mf.BrinkmanForchheimer(
        viscosity=1e-6,
        permeability={"plug": 1e-15, "*": np.inf},
        convection=convection,
        boundary={"left": inlet, "right": mf.Outlet(), "*": mf.Slip()},
    )
    solution = mf.solve(model, domain, degree=1)
    assert solution.flux("right") == pytest.approx(1e-8, rel=1e-6)
    assert solution.at("pressure", (0.002, 0.004)) == pytest.approx(10, rel=1e-6)
    assert solution.at("velocity", (0.002, 0.004))[0] == pytest.approx(1e-6, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "factorized", "iterative"])
@pytest.mark.parametrize("case", ["Darcy, degree 1", "Stokes, degree 1", "Forchheimer"])
def test_the_adjoint_solves_the_transposed_equations(case, solver):
    model, domain, degree = CASES[case]()
    scheme = discretize(model, unit(domain.dim, 3), degree, None)
    scheme.solve(Options())
    with Solver(scheme.problem(), Options(solver)) as solving:
        solving.solve()
        system, rng = solving.system, np.random.default_rng(WORLD.rank)
        state, scale = system.state, Assembled(system).scale
        right, direction = rng.normal(size=(2, system.size)) * ~system.fixed
        right /= np.where(scale, scale, 1)
        right = petsc.orthogonalize(WORLD, right, system.nullspace)
        z = solving.solve_adjoint(right)
        assert not z[system.fixed].any()
        step, residuals = (1e3 if system.linear else 1e-5) * scale * direction, []
        for sign in 1, -1:
            system.state = state + sign * step
            residuals.append(system.residual())
        derivative = (residuals[0] - residuals[1]) / 2
        assert total(WORLD, z @ derivative) == pytest.approx(total(WORLD, right @ step), rel=1e-6)
        system.state = state
        solving.solve()  # The matrix is upright again.
        assert system.state == pytest.approx(state, abs=1e-6 * np.abs(state).max())


@pytest.mark.parametrize(
    ("error", "message"),
    [(np.linalg.LinAlgError, "equations of a cell are singular"), (MemoryError, "out of memory")],
)
def test_a_failure_names_its_cause(monkeypatch, error, message):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(np.linalg, "inv", fail)
    with pytest.raises(mf.ConvergenceError, match=message):
        mf.solve(STOKES, unit(2, 4), solver="iterative")
