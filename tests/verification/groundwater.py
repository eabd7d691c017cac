"""Groundwater and reservoirs."""

import resource
import runpy
import sys
import warnings
from itertools import product

import aquifers
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import ROOT, ROWS, WORLD, cellular, compare, run, unit, warns, within

import mixedflows as mf


def test_the_shale_on_its_own_mesh():
    model, domain, known = aquifers.shale()
    flux = mf.solve(model, domain).flux("top")
    compare("Shale, flux on `grid.domain()`", flux, known["flux"][1], "harmonic mean", rel=1e-9)


@pytest.mark.parametrize("with_goal", [False, True])
@pytest.mark.parametrize("layers", [4, 16, 32])
def test_the_shale_on_other_meshes_is_right_or_says_so(layers, with_goal):
    model, domain, known = aquifers.shale(layers)
    goal, exact = known["flux"]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        history = mf.adapt(
            model, domain, goal=goal if with_goal else None, tolerance=0.01, verbose=False
        )
    flux = history.goal.value if with_goal else history.solution.flux("top")
    what = f"Shale from {layers} layers, {'with a' if with_goal else 'no'} goal, flux"
    found = f"{flux:.5g}, stopped by {history.stopped_by}"
    ROWS.append((what, found, f"{exact:.5g} (harmonic mean)"))
    if history.stopped_by == "tolerance":
        assert flux == pytest.approx(exact, rel=0.01, abs=0)
    else:
        assert WORLD.rank or any("grid.domain()" in str(w.message) for w in warned)
    assert all(abs(s.goal.value - exact) <= s.goal.error for s in history.steps if s.goal)


@pytest.mark.parametrize(
    ("name", "problem", "source"),
    [
        ("Drawdown", aquifers.thiem, "Thiem"),
        ("Drawdown, anisotropy 9", lambda: aquifers.thiem(3), "Thiem, stretched"),
        ("Five-spot's drop", aquifers.five_spot, "elliptic functions"),
    ],
)
def test_the_pressure_in_a_bore(name, problem, source):
    model, domain, known = problem()
    [(goal, exact)] = known.values()
    history = mf.adapt(model, domain, goal=goal, tolerance=5e-3, verbose=False)
    what = f"{name}, {history.goal} with {history.solution.dofs} unknowns"
    compare(what, history.goal.value, exact, source, rel=5e-3)
    assert history.stopped_by == "tolerance"
    assert all(abs(step.goal.value - exact) <= step.goal.error for step in history.steps)


def test_a_well_through_a_slab():
    """Between sealed top and bottom the flow is Thiem's."""
    plane, _, known = aquifers.thiem()
    [well], (_, exact) = plane.wells, known["drawdown"]
    thickness, radius = 1000, 20
    model = mf.Darcy(
        permeability=plane.permeability / thickness,
        wells=[mf.Well([(*well.position, z) for z in (0, thickness)], well.rate, radius)],
        boundary=plane.boundary | {("bottom", "top"): mf.Flux()},
    )
    slab = mf.box(4, 4, 2, lower=(-500, -500, 0), upper=(500, 500, thickness))
    goal = -mf.goals.at("pressure", (*well.position, 0.4 * thickness))
    with warns("short of its tolerance"):
        history = mf.adapt(model, slab, goal=goal, tolerance=1e-4, max_dofs=40_000, verbose=False)
    exact *= np.log(500 / radius) / np.log(500 / well.radius)
    ROWS.append(("Drawdown of a well in 3D", str(history.goal), f"{exact:.5g} (Thiem)"))
    assert history.goal.error < 0.5 * exact
    assert all(abs(step.goal.value - exact) <= step.goal.error for step in history.steps)


@pytest.mark.parametrize(("dim", "conductance"), [(2, 1e-9), (2, 1e-6), (2, 1e-2), (3, 1e-6)])
def test_a_leaky_boundary(dim, conductance):
    boundary = {"left": mf.Pressure(12), "right": mf.Leaky(conductance), "*": mf.Flux()}
    model = mf.Darcy(permeability=1e-6, boundary=boundary)
    solution, exact = mf.solve(model, unit(dim, 3)), 12 / (1e6 + 1 / conductance)
    what = f"Leak of conductance {conductance:g} in {dim}D"
    compare(what, solution.flux("right"), exact, "resistances in series", rel=1e-10)
    assert mf.estimate(solution).relative < 1e-8


@pytest.mark.parametrize("degree", [0, 1])
def test_the_error_at_a_leak_converges_and_is_estimated(degree):
    def pressure(x):
        return ufl.sin(2 * x[0] + 0.3) * ufl.exp(2 * x[1])

    exact = mf.Exact(lambda x: -ufl.grad(pressure(x)), pressure)
    orders = []
    for size in 1e-3, 2, 10, 1e5:
        model = mf.Darcy(1, boundary={"*": mf.Leaky(lambda x, c=size: c * (2 + x[0]))})
        model = model.manufactured(exact)
        solutions = [mf.solve(model, unit(2, n), degree=degree) for n in (8, 16)]
        coarse, fine = (mf.errors(solution, exact)["energy"] for solution in solutions)
        orders.append(np.log2(coarse / fine))
        assert 0.5 < fine / mf.estimate(solutions[1]).total < 2
    within(f"Order at leaks, k = {degree}", orders, degree + 0.85, degree + 1.15)


def test_hydrocoin(folder, monkeypatch):
    published = 118.77, 116.54, 112.70, 111.27, 113.27, 111.30, 108.09, 113.58, 116.23
    monkeypatch.setattr(sys, "argv", ["darcy_hydrocoin", "--output", str(folder)])
    demo = runpy.run_path(str(ROOT / "demos" / "darcy_hydrocoin.py"))
    what = "Hydrocoin, nine heads beside those of Flemisch et al., relative difference"
    within(what, abs(demo["heads"] / published - 1).max(), 0, 5e-3)


GEIGER = {
    1e4: {
        **{(0.2 * i, 0.7): p for i, p in enumerate([1.4963, 1.3332, 1.2024, 1.1168, 1.0670])},
        **{(0.5, i / 4): p for i, p in enumerate([1.1845, 1.1779, 1.1607, 1.1333, 1.1457])},
    },
    1e-4: {
        (x, x + 0.1): p
        for x, p in zip(
            [0, 0.2, 0.45, 0.58, 0.7, 0.8, 0.9],
            [3.3392, 3.1470, 3.1093, 2.3023, 2.0412, 1.1593, 1.0798],
            strict=True,
        )
    },
}


@pytest.mark.parametrize("permeability", GEIGER)
def test_geigers_network(permeability):
    """Six fractures of aperture 1e-4, as cells of the mesh."""
    half, spans = 5e-5, {0.5: (0, 1), 0.75: (0.5, 1), 0.625: (0.5, 0.75)}

    def fractures(x):
        return np.any(
            [
                (abs(x[axis] - level) < half)
                & (low - half < x[1 - axis])
                & (x[1 - axis] < high + half)
                for (level, (low, high)), axis in product(spans.items(), (0, 1))
            ],
            axis=0,
        )

    walls = np.add.outer(list(spans), (-half, half))
    lines = np.union1d(np.setdiff1d(np.linspace(0, 1, 33), list(spans)), walls)
    model = mf.Darcy(
        permeability={"fractures": permeability, "*": 1},
        boundary={"left": mf.Flux(-1), "right": mf.Pressure(1), "*": mf.Flux()},
    )
    domain = mf.rectangle(lines, lines).with_region("fractures", fractures)
    solution = mf.solve(model, domain, degree=2)
    points, theirs = zip(*GEIGER[permeability].items(), strict=True)
    what = f"Geiger's fractures of K = {permeability:g}, {len(points)} pressures, likewise"
    within(what, abs(solution.at("pressure", points) / theirs - 1).max(), 0, 5e-3)


def effectivities(dim, degree):
    """Run over ratios of principal values, their directions, shapes of cells, and two flows."""

    def pressure(x):
        return ufl.sin(2 * x[0] + 0.3) * ufl.cos(1.5 * x[dim - 1] + 0.2 * x[1])

    meshes = {
        2: [(16, 16), (8, 80), (4, 400)],
        3: [(4, 4, 4), (3, 3, 30), (2, 2, 200)],
    }[dim]
    for counts, ratio, angle in product(meshes, (1, 30, 1000), (0, 30, 90)):
        if ratio == 1 and angle:
            continue
        weak = np.zeros(dim)
        weak[[0, -1]] = np.sin(np.radians(angle)), np.cos(np.radians(angle))
        tensor = np.eye(dim) - (1 - 1 / ratio) * np.outer(weak, weak)
        domain = (mf.rectangle if dim == 2 else mf.box)(*counts)

        def downhill(x, tensor=tensor, domain=domain):
            return -fem.Constant(domain.mesh, tensor) * ufl.grad(pressure(x))

        model = mf.Darcy(tensor, boundary={("left", "top"): mf.Pressure(), "*": mf.Flux()})
        for name, velocity in {"potential": downhill, "cellular": cellular}.items():
            exact = mf.Exact(velocity, pressure)
            solution = mf.solve(model.manufactured(exact), domain, degree=degree)
            found = mf.errors(solution, exact)["energy"] / mf.estimate(solution).total
            yield (counts, ratio, angle, name), found


@pytest.mark.parametrize(("dim", "degree"), [(2, 0), (2, 1), (2, 2), (3, 0)])
def test_the_effectivity_with_anisotropy_and_flat_cells(dim, degree):
    found = [value for _, value in effectivities(dim, degree)]
    within(
        f"Effectivity, anisotropy to 1000 and cells to 100:1, {dim}D, k = {degree}", found, 0.3, 3
    )


def layered_block():
    """Solve on 30 x 30 x 20 bricks of 20 x 10 x 2 ft, along the layers and across them."""
    warnings.simplefilter("error", UserWarning)
    layers = 1e-12 * 10 ** np.random.default_rng(0).permutation(np.linspace(-6, 0, 20))
    size = np.multiply((30, 30, 20), (6.096, 3.048, 0.6096))
    values = np.broadcast_to(np.outer(layers, (1, 1, 0.01)), (30, 30, 20, 3))
    grid = mf.Grid(values, lower=(0, 0, 0), upper=size)
    domain, ratios = grid.domain(), []
    means = {0: layers.mean(), 2: 0.01 / np.mean(1 / layers)}
    for axis, (inlet, outlet) in {0: ("left", "right"), 2: ("bottom", "top")}.items():
        ends = {inlet: mf.Pressure(2e7), outlet: mf.Pressure(1e7), "*": mf.Flux()}
        model = mf.Darcy(permeability=grid, viscosity=1e-3, boundary=ends)
        exact = means[axis] / 1e-3 * 1e7 * size.prod() / size[axis] ** 2
        ratios.append(mf.solve(model, domain).flux(outlet) / exact)
    peak = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if WORLD.rank == 0:
        print(*ratios, peak * (1 if sys.platform == "darwin" else 1024) / 1e9)


@pytest.mark.skipif(WORLD.size > 1, reason="it starts its own ranks")
def test_a_layered_block_on_two_ranks():
    script = "from verification.groundwater import layered_block; layered_block()"
    along, across, memory = map(float, run("-c", script, ranks=2, cwd=ROOT / "tests").split())
    compare(
        "Layered block on 2 ranks, flux along over the exact", along, 1, "arithmetic mean", rel=1e-6
    )
    compare("  flux across over the exact", across, 1, "harmonic mean", rel=1e-6)
    within("  peak memory of both ranks in GB", memory, 0, 8)
