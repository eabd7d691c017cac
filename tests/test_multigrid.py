"""Multigrid copes with the cells and rocks of layered models, and with its own failures."""

import numpy as np
import pytest
from scipy.spatial import Delaunay
from support import warns

import mixedflows as mf
from mixedflows.domain import geometry
from mixedflows.solvers import amg, choice, forecast
from mixedflows.solvers.hybrid import multigrid

needs_hypre = pytest.mark.skipif(not amg.has_hypre(), reason="this PETSc has no BoomerAMG")

ENDS = {"left": mf.Pressure(lambda x: 1 + x[1] ** 2), "right": mf.Pressure(0), "*": mf.Flux()}
MEAN_DROP = 4 / 3


def graded_towards_a_well(n):
    """A thin layer whose lines crowd round its axis, 200 times closer than at its edges."""
    box = mf.box(n, n, n // 2, upper=(1, 1, 0.03))
    x = box.mesh.geometry.x
    x[:, :2] = (1 + np.sinh(6 * (2 * x[:, :2] - 1)) / np.sinh(6)) / 2
    return mf.Domain(box.mesh, None, box.facet_tags, {"left": 1, "right": 2})


FLAT = {
    "flat bricks": lambda: (1, mf.box(10, 10, 10, upper=(1, 1, 0.01)), 0.01),
    "flat rectangles": lambda: (1, mf.rectangle(40, 40, upper=(100, 1)), 0.01),
    "graded lines": lambda: (1, graded_towards_a_well(12), 0.03),
    "anisotropic rock": lambda: (np.diag([1, 1, 1e-4]), mf.box(10, 10, 10), 1),
}


@needs_hypre
@pytest.mark.parallel
@pytest.mark.parametrize("case", FLAT)
def test_flat_cells_take_few_iterations(case):
    permeability, domain, section = FLAT[case]()
    solution = mf.solve(mf.Darcy(permeability, boundary=ENDS), domain, solver="iterative")
    assert solution.flux("right") == pytest.approx(section * MEAN_DROP, rel=1e-6)
    assert solution.linear_iterations <= 40


def refined_here_and_there():
    """Bisection leaves slivers in flat bricks, as an adaptive run does."""
    domain = mf.box(3, 3, 6, upper=(1, 1, 0.01))
    for _ in range(2):
        x = geometry.midpoints(domain.mesh, 3, np.arange(geometry.owned(domain.mesh, 3)))
        domain = domain.refine(np.flatnonzero(np.sin(1e4 * x.sum(axis=1)) > 0.8))
    return domain


LAYERED = {
    "flat bricks": lambda: (mf.box(5, 5, 8, upper=(1, 1, 0.01)), 0.01),
    "flat rectangles": lambda: (mf.rectangle(20, 20, upper=(100, 1)), 0.01),
    "graded lines": lambda: (graded_towards_a_well(8), 0.03),
    "one thin layer": lambda: (mf.box(6, 6, [0, 0.2, 0.4, 0.4001, 0.6, 0.8, 1]), 1),
    "fewer cells than ranks": lambda: (mf.rectangle(1, 1, upper=(100, 1)), 0.01),
    "refined": lambda: (refined_here_and_there(), 0.01),
}


@pytest.mark.parallel
@pytest.mark.parametrize("hypre", [False, pytest.param(True, marks=needs_hypre)])
@pytest.mark.parametrize(
    ("case", "degree"), [*((case, 1) for case in LAYERED), ("refined", 0), ("flat bricks", 2)]
)
def test_layers_are_relaxed_by_lines_at_any_degree(case, degree, hypre, monkeypatch):
    """A pointwise smoother takes several hundred iterations on each, or stalls."""
    for module in multigrid, forecast:
        monkeypatch.setattr(module, "has_hypre", lambda: hypre)
    domain, section = LAYERED[case]()
    solution = mf.solve(mf.Darcy(1, boundary=ENDS), domain, degree=degree, solver="iterative")
    assert solution.flux("right") == pytest.approx(section * MEAN_DROP, rel=1e-5)
    assert solution.linear_iterations <= 80


@pytest.mark.parallel
@pytest.mark.parametrize("terms", [{}, {"barus": 0.3, "force": (0.5, 0, 0)}])
def test_a_goal_in_layers_takes_multigrid_with_a_flow_rate(terms, monkeypatch):
    monkeypatch.setattr(choice, "MULTIGRID_FROM", 100)
    model = mf.Darcy(1, boundary=ENDS | {"left": mf.FlowRate(0.01)}, **terms)
    domain = mf.box(4, 4, 4, upper=(1, 1, 0.01))
    wish = {"goal": mf.goals.mean("pressure", "left"), "max_steps": 1, "verbose": False}
    auto, direct = (mf.adapt(model, domain, solver=s, **wish) for s in ("auto", "direct"))
    assert 5 < auto.solution.linear_iterations <= 80
    assert auto.goal.value == pytest.approx(direct.goal.value, rel=1e-8)


@pytest.mark.parallel
def test_flat_cells_that_lie_in_no_layers_are_factorised_if_that_fits(monkeypatch):
    monkeypatch.setattr(choice, "MULTIGRID_FROM", 100)
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    points = np.vstack([corners, np.random.default_rng(0).uniform(0.1, 0.9, (40, 3))])
    domain = mf.from_cells(points * (1, 1, 0.03), Delaunay(points).simplices)
    domain = domain.with_boundary("left", lambda x: x[0] < 1e-9)
    domain = domain.with_boundary("right", lambda x: x[0] > 1 - 1e-9)
    model = mf.Darcy(1, boundary=ENDS | {"left": mf.Pressure(1)})
    solution = mf.solve(model, domain, degree=1)
    assert solution.flux("right") == pytest.approx(0.03, rel=1e-6)
    assert solution.linear_iterations <= 3
    monkeypatch.setattr(forecast, "available_memory", lambda comm: 1000)
    with warns("falling back to a direct solver"):
        mf.solve(model, domain, degree=1, petsc_options={"reduced_ksp_max_it": 5})


@pytest.mark.parametrize("contrast", [1, 1e4])
@pytest.mark.parametrize("hypre", [False, pytest.param(True, marks=needs_hypre)])
def test_either_algebraic_multigrid_serves(hypre, contrast, monkeypatch):
    monkeypatch.setattr(multigrid, "has_hypre", lambda: hypre)
    layers = contrast ** (np.arange(6) % 2)
    model = mf.Darcy(mf.Grid(layers[None, None], (0, 0, 0), (1, 1, 1)), boundary=ENDS)
    solution = mf.solve(model, mf.box(6, 6, 6), degree=1, solver="iterative")
    assert solution.flux("right") == pytest.approx(layers.mean() * MEAN_DROP, rel=1e-6)
    assert solution.linear_iterations <= 60


@needs_hypre
@pytest.mark.parallel
def test_a_large_unsymmetric_problem_takes_multigrid_in_2d_too(monkeypatch):
    monkeypatch.setattr(choice, "PLANE_MULTIGRID_FROM", 100)
    model = mf.Darcy(1, barus=0.3, force=lambda x: (x[1] ** 2, 0), boundary=ENDS)
    domain = mf.rectangle(8, 8)
    auto, direct = (mf.solve(model, domain, solver=solver) for solver in ("auto", "direct"))
    assert auto.linear_iterations > 5
    assert auto.flux("right") == pytest.approx(direct.flux("right"), rel=1e-9)


@pytest.mark.parallel
def test_a_coarse_cycle_that_diverges_gives_way_to_a_factorisation():
    """Convection does that on some meshes. Here an overdone smoother does."""
    ends = {"left": mf.Pressure(12), "right": mf.Pressure(0), "*": mf.Velocity()}
    model = mf.Flow(viscosity=1, density=0, boundary=ends)
    overdone = {"reduced_coarse_mg_levels_ksp_richardson_scale": 1e6}
    solution = mf.solve(model, mf.rectangle(24, 24), solver="iterative", petsc_options=overdone)
    assert solution.flux("right") == pytest.approx(1, rel=1e-8)
    assert solution.linear_iterations <= 60
