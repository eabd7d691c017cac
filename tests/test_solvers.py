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
from mixedflows.solvers import choice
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
    domain, stalling = unit(3, 3), {"reduced_ksp_max_it": 2}
    with caplog.at_level("INFO", "mixedflows"), warns("falling back to a direct solver"):
        solution = mf.solve(STOKES, domain, petsc_options=stalling)
    assert ("multigrid" in caplog.text) == (WORLD.rank == 0)
    direct = mf.solve(STOKES, domain, solver="direct")
    assert solution.flux("top") == pytest.approx(direct.flux("top"))
    with pytest.raises(mf.ConvergenceError, match=r"iterative solver.*stopped"):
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
