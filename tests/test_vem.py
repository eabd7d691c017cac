from mpi4py import MPI

import numpy as np
import printed
import pytest
import ufl
from support import WORLD, slope
from test_nonlinear_brinkman import EXAMPLE_1, LAW, POINTS, SMOOTH, cavity, postprocessed_error

import mixedflows as mf

LAMBDAS = "stabilization", "projection", "divergence", "momentum"
FIELDS = "velocity", "velocity_gradient", "pressure"


def measured(mesh, degree):
    solution = mf.solve(EXAMPLE_1, mesh, degree=degree)
    return solution, mf.errors(solution, SMOOTH), mf.estimate(solution, estimator="paper")


def chevrons(n, comm=WORLD):
    """Squares whose inner horizontal edges are bent upward, so that they are not convex."""
    i, j = np.mgrid[: 2 * n + 1, : n + 1].reshape(2, -1)
    points = np.column_stack([i / 2, j + 0.4 * (i % 2) * (j % n > 0)]) / n
    first = (2 * (n + 1) * np.arange(n)[:, None] + np.arange(n)).reshape(-1, 1)
    return mf.PolygonMesh(
        points, first + np.array([0, n + 1, 2 * n + 2, 2 * n + 3, n + 2, 1]), comm
    )


def family(name, n):
    return chevrons(n) if name == "chevrons" else mf.PolygonMesh.rectangle(n, n, family=name)


@pytest.mark.parametrize(("degree", "n"), [(0, 16), (0, 40), (1, 16), (1, 32), (2, 16), (2, 24)])
def test_tables_4_2_and_4_5(degree, n):
    """The printed L4, and with it e and eta, carry the error of a coarser quadrature."""
    dofs, *row = printed.VIRTUAL[degree, n]
    table_4_2, table_4_5 = row[:3], row[3:]
    solution, found, eta = measured(family("triangles", n), degree)
    *lambdas, oscillation = (eta.terms[name] for name in LAMBDAS)
    assert solution.dofs == dofs
    assert lambdas == pytest.approx(table_4_5[:3], rel=2e-4)
    assert found["total"] / eta.total == pytest.approx(table_4_2[2], rel=1e-3)
    assert [found["total"], eta.total, oscillation] == pytest.approx(
        [*table_4_2[:2], table_4_5[3]], rel=1e-3 if degree < 2 else 5e-3
    )
    assert solution.newton_steps <= 4


@pytest.mark.parametrize(
    ("degree", "errors", "terms"),
    [
        (0, (1.2652e-1, 4.4585e-1, 2.0197e-1), (4.9680, 0.57439, 0.54738, 0, 1.5552, 0.34619)),
        (
            1,
            (8.2639e-3, 3.1586e-2, 8.9246e-3),
            (4.0455e-1, 4.3551e-2, 8.4368e-2, 1.3861e-1, 9.6914e-2, 2.8836e-2),
        ),
        (
            2,
            (4.5524e-4, 1.7803e-3, 8.5158e-4),
            (4.7805e-2, 3.1739e-3, 7.4586e-3, 1.8243e-2, 7.8208e-3, 1.9762e-3),
        ),
    ],
)
def test_independent_values_on_triangles(degree, errors, terms):
    _, found, eta = measured(family("triangles", 8), degree)
    assert [found[name] for name in FIELDS] == pytest.approx(errors, rel=5e-4)
    inside = (eta.terms[name] for name in ("momentum", "law", "gradient", "curl", "jump"))
    boundary = np.hypot(eta.terms["boundary_gradient"], eta.terms["boundary_velocity"])
    assert [*inside, boundary] == pytest.approx(terms, rel=5e-4)


@pytest.mark.parametrize(
    ("degree", "expected"),
    [
        (0, (1857, 3.0450, 3.4413, 6.5983e-2, 2.5181e-1, 5.0075e-2)),
        (1, (6017, 1.6429e-1, 1.8077e-1, 2.8069e-3, 1.2888e-2, 8.8313e-3)),
        (2, (11969, 1.6310e-2, 1.6509e-2, 8.6010e-5, 4.1408e-4, 2.9553e-4)),
    ],
)
def test_independent_values_on_squares(degree, expected):
    solution, found, eta = measured(family("squares", 16), degree)
    numbers = solution.dofs, found["total"], eta.total, *(found[name] for name in FIELDS)
    assert numbers == pytest.approx(expected, rel=5e-4)
    assert eta.indicators.shape == (256,)
    assert np.linalg.norm(eta.indicators) == pytest.approx(eta.total)


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("name", ["distorted", "hexagons", "voronoi", "chevrons"])
def test_rates(name, degree):
    sizes = (12, 24) if degree else (20, 40)
    coarse, fine = (mf.solve(EXAMPLE_1, family(name, n), degree=degree) for n in sizes)
    before, after = (mf.errors(solution, SMOOTH) for solution in (coarse, fine))
    for field in "velocity", "velocity_gradient", "energy":
        assert np.log2(before[field] / after[field]) == pytest.approx(degree + 1, abs=0.2)
    assert np.log2(before["pressure"] / after["pressure"]) > degree + 0.8
    gain = np.log2(postprocessed_error(coarse) / postprocessed_error(fine))
    assert gain == pytest.approx(degree + 2, abs=0.2)


def patchwork(comm=WORLD):
    """Cells that are not convex, triangles, quadrilaterals and hanging nodes."""
    mesh = chevrons(3, comm).with_boundary("right", lambda x: x[0] == 1)
    mesh = mesh.with_boundary("bottom", lambda x: x[1] == 0)
    for _ in range(2):
        centroids = mesh._cut.polygons.centroids[mesh._cut.owned]
        mesh = mesh.refine(centroids.sum(axis=1) > 1.1)
    return mesh


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_patch(degree):
    """With u of degree k + 1 and p of degree k. The viscosity is constant unless t is."""
    m = degree + 1
    exact = mf.Exact(
        lambda x: (2 * (x[0] + 2 * x[1]) ** m + x[1], -((x[0] + 2 * x[1]) ** m)),
        lambda x: (1 + x[0] - 3 * x[1]) ** degree,
    )
    law = mf.Carreau(2, 1, -1 / 6 if degree == 0 else 0)
    boundary = {"right": mf.PseudoTraction(), "*": mf.Velocity()}
    model = mf.NonlinearBrinkman(law, drag=2, boundary=boundary).manufactured(exact)
    solution = mf.solve(model, patchwork(), degree=degree)
    x, y = POINTS.T
    t = m * (x + 2 * y)[:, None, None] ** degree * [[2, 4], [-1, -2]] + [[0, 1], [0, 0]]
    assert solution.at("velocity_gradient", POINTS) == pytest.approx(t, abs=1e-10, rel=0)
    p = exact.pressure(POINTS.T)
    assert solution.at("pressure", POINTS) == pytest.approx(p, abs=1e-10, rel=0)
    u = np.column_stack(exact.velocity(POINTS.T))
    assert solution.at("postprocessed_velocity", POINTS) == pytest.approx(u, abs=1e-10, rel=0)


@pytest.mark.filterwarnings("ignore:the force runs along")
def test_fluxes_and_forces_balance():
    """Half of the domain has no drag. What the walls hold is the force less the drag."""
    mesh = mf.PolygonMesh.rectangle(5, 5, family="voronoi").with_region("bed", lambda x: x[0] > 0.5)
    boundary = {"left": mf.Velocity((1, 0)), "right": mf.Outlet(), "*": mf.Velocity()}
    model = mf.NonlinearBrinkman(LAW, {"bed": 30, "*": 0}, force=(0, 2), boundary=boundary)
    solution = mf.solve(model, mesh)
    assert [solution.flux(part) for part in mesh.parts] == pytest.approx([-1, 1, 0, 0], abs=1e-9)
    scheme = solution._scheme
    drag = scheme.integrate(
        **{"xy"[i]: scheme.laws.drag(scheme.u)[i] * scheme.dx(0) for i in (0, 1)}
    )
    held = solution.force(("left", "bottom", "top"))
    assert held == pytest.approx([-drag["x"], 2 - drag["y"]], rel=1e-8)


def test_a_net_flux_is_reported_and_spread():
    model = mf.NonlinearBrinkman(LAW, boundary={"right": mf.Velocity((2, 0)), "*": mf.Velocity()})
    with pytest.warns(UserWarning, match="net outward flux of 2,"):
        solution = mf.solve(model, family("hexagons", 4))
    u = solution.at("postprocessed_velocity", 0.4 + 1e-3 * np.eye(3, 2))
    assert np.trace(u[:2] - u[2]) / 1e-3 == pytest.approx(2)


def test_adaptive_example_3():
    def velocity(x):
        y = x - ufl.as_vector((0.01, 0.01))
        return ufl.as_vector((y[1], -y[0])) / ufl.sqrt(ufl.dot(y, y))

    exact = mf.Exact(velocity, lambda x: 1 / (x[1] + 1.1))
    history = mf.adapt(
        mf.NonlinearBrinkman(mf.Carreau(0.5, 0.5, -0.25), drag=1).manufactured(exact),
        mf.PolygonMesh.l_shape(4),
        max_steps=10,
        marking=mf.Maximum(0.35),
        estimator="paper",
        exact=exact,
    )
    steps = [step for step in history.steps if 10 * step.dofs > history.solution.dofs]
    assert slope(steps, [step.errors["total"] for step in steps]) == pytest.approx(1, abs=0.2)
    assert all(0.9 < step.effectivity < 1.02 for step in steps)


@pytest.mark.parallel
def test_any_number_of_ranks_gives_the_serial_numbers():
    def numbers(comm):
        history = mf.adapt(EXAMPLE_1, patchwork(comm), max_steps=2, estimator="paper", exact=SMOOTH)
        solution, last = history.solution, history.steps[-1]
        return [
            *(last.dofs, last.estimate, last.relative, *last.errors.values()),
            *(solution.flux("bottom"), *solution.force("right")),
            *solution.at("postprocessed_velocity", POINTS[:5]).ravel(),
        ]

    assert numbers(WORLD) == pytest.approx(numbers(MPI.COMM_SELF), rel=1e-8)


@pytest.mark.parallel
def test_a_rank_may_own_no_cell():
    """The traction is that of a uniform pressure."""
    boundary = {"right": mf.Outlet((-3, 0)), "*": mf.Velocity()}
    solution = mf.solve(mf.NonlinearBrinkman(LAW, boundary=boundary), family("squares", 1))
    assert solution.at("pressure", (0.5, 0.5)) == pytest.approx(3)


def test_files_and_pictures_show_the_polygons(folder):
    solution = mf.solve(cavity(LAW), family("hexagons", 4))
    mf.write(solution, folder / "flow.pvd")
    assert 'Name="projected_pseudostress"' in next(folder.glob("flow*.vtu")).read_text()
    figure = mf.plot(solution, folder / "flow.png")
    outlines = figure.axes[-1].collections[-1].get_paths()
    assert [len(path) - 1 for path in outlines] == list(map(len, solution.domain._outlines()))


def test_an_adaptive_run_resumes_from_its_checkpoint(folder):
    def run(steps, **options):
        return mf.adapt(cavity(LAW), family("voronoi", 3), max_steps=steps, **options).steps[-1]

    run(2, checkpoint=folder)
    resumed, whole = run(3, checkpoint=folder), run(3)
    assert (resumed.dofs, resumed.estimate) == (whole.dofs, pytest.approx(whole.estimate))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "augmented"},
        {"petsc_options": {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}},
        {"petsc_options": {"ksp_type": "preonly"}},
    ],
)
def test_other_solvers_give_the_same_flow(options):
    default, other = (mf.solve(EXAMPLE_1, family("voronoi", 8), **o) for o in ({}, options))
    assert other.velocity.x.array == pytest.approx(default.velocity.x.array, abs=1e-8)


@pytest.mark.parametrize(
    ("model", "petsc_options", "error", "message"),
    [
        (cavity(LAW), {"pc_type": "none", "ksp_max_it": 2}, mf.ConvergenceError, "linear solve"),
        (cavity(LAW), {"snes_max_it": 1, "snes_stol": 0}, mf.ConvergenceError, "Newton's method"),
        (cavity(LAW), {"pc_type": "magic"}, mf.InputError, "PETSc refuses"),
        (cavity(LAW, force=lambda x: (np.nan * x[0], 0)), {}, mf.InputError, "force must be"),
        (mf.NonlinearBrinkman(LAW, boundary={"*": mf.Outlet()}), {}, mf.InputError, "undetermined"),
        (mf.Stokes(1.0), {}, mf.InputError, "Stokes needs a Domain"),
    ],
)
def test_failures_are_raised(model, petsc_options, error, message):
    with pytest.raises(error, match=message):
        mf.solve(model, family("hexagons", 3), petsc_options=petsc_options)


def test_there_is_no_iterative_solver():
    with pytest.raises(mf.InputError, match="no iterative solver"):
        mf.solve(cavity(LAW), family("squares", 1), solver="iterative")
