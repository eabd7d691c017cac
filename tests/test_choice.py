"""Which scheme `Flow` gets, and the error bar that Taylor-Hood elements bring."""

import numpy as np
import pytest
import released
from flows import WALL, between
from support import unit, warns

import mixedflows as mf
from mixedflows.models.registry import Request, choose

CREEPING = {"viscosity": 1, "density": 0}
DUCT = mf.Flow(**CREEPING, boundary=between(1))
DUCT_RATE = 0.0351442537
"""Through a unit square under a unit gradient, by Fourier's series."""

OUTFLOW = mf.goals.flux("right")


@pytest.fixture
def all_meshes_large(monkeypatch):
    monkeypatch.setattr("mixedflows.schemes.choice.SMALL", 0)


def with_memory(monkeypatch, megabytes):
    monkeypatch.setattr("mixedflows.runtime.limits.available_memory", lambda comm: 1e6 * megabytes)


def layers():
    return unit(3, 2).with_region("clay", lambda x: x[2] < 0.5)


WEAK = {
    "the force varies": mf.Flow(**CREEPING, force=lambda x: (0, 0, x[0])),
    "different permeability": mf.Flow(**CREEPING, permeability={"clay": 1e-16, "*": 1e-10}),
}


@pytest.mark.parallel
def test_large_meshes_in_3d_get_taylor_hood():
    small, large = unit(3, 14), unit(3, 15)  # 16,464 and 20,250 tetrahedra.
    assert choose(DUCT, small, Request(None, None)).method is None
    assert choose(DUCT, large, Request(None, 1)).method is None
    assert choose(DUCT, large, Request(None, None, guaranteed=True)).method is None
    assert choose(DUCT, unit(2, 110), Request(None, None)).method is None
    solution = mf.solve(DUCT, large)
    assert (solution.method, solution.degree) == ("taylor-hood", 2)
    assert solution.flux("right") == pytest.approx(DUCT_RATE, rel=1e-4)


def test_a_solution_names_its_method():
    assert mf.solve(DUCT, unit(2, 1)).method == "hdg"
    assert mf.solve(mf.Stokes(1), unit(2, 1)).method is None


@pytest.mark.parallel
@pytest.mark.parametrize("cause", WEAK)
def test_hdg_keeps_what_taylor_hood_does_badly(cause, all_meshes_large, monkeypatch):
    chosen = []
    for megabytes in 100, 10, 1:  # On 48 cells, HDG takes 12 MB at degree 2 and 3 MB at degree 1.
        with_memory(monkeypatch, megabytes)
        choice = choose(WEAK[cause], layers(), Request(None, None))
        chosen.append((choice.method, choice.degree))
    assert chosen == [(None, 2), (None, 1), ("taylor-hood", 2)]
    with warns(f"HDG would not fit.*{cause}"):
        mf.solve(WEAK[cause], layers())


def test_so_it_does_fast_inflows_and_inner_fluxes(all_meshes_large):
    def method(density, inlet):
        model = mf.Flow(viscosity=1, density=density, boundary=between(0) | {"left": inlet})
        return choose(model, unit(3, 2), Request(None, None)).method

    for inlet in mf.Velocity((1, 0, 0)), mf.FlowRate(1):  # The cells' diameter is 0.87.
        assert [method(30, inlet), method(40, inlet)] == ["taylor-hood", None]
    cut = unit(3, 2).with_interface("cut", lambda x: x[0] == 0.5)
    history = mf.adapt(DUCT, cut, goal=mf.goals.flux("cut"), max_steps=1, verbose=False)
    assert history.solution.method == "hdg"
    block = mf.Flow(**CREEPING, permeability={"clay": 1e-16, "*": np.inf}, force=(0, 0, -9810))
    assert choose(block, layers(), Request(None, None)).method == "taylor-hood"


def test_what_cannot_fit_is_refused_with_what_would(monkeypatch):
    with_memory(monkeypatch, 10)
    with pytest.raises(
        mf.InputError, match='"taylor-hood" at degree 2 or method="hdg" at degree 1'
    ):
        mf.solve(DUCT, unit(3, 2), method="hdg")
    with pytest.raises(mf.InputError, match='"taylor-hood" at degree 2 would fit'):
        mf.solve(DUCT, unit(3, 4), degree=1)
    with pytest.raises(mf.InputError, match="coarser mesh or more machines"):
        mf.solve(DUCT, unit(3, 8))


@pytest.mark.parallel
def test_adapt_goes_on_with_taylor_hood_and_resumes_so(monkeypatch, folder, capsys):
    def run(steps):
        options = {"marking": mf.Uniform(), "max_steps": steps, "checkpoint": folder}
        return mf.adapt(DUCT, unit(3, 2), goal=OUTFLOW, **options)

    with monkeypatch.context() as small_machine:
        with_memory(small_machine, 50)
        first = run(2)
    assert [step.method for step in first.steps] == ["hdg", "taylor-hood"]
    if first.solution.domain.comm.rank == 0:
        assert "unknowns by taylor-hood" in capsys.readouterr().out
    steps = run(3).steps
    assert [step.method for step in steps] == ["hdg", "taylor-hood", "taylor-hood"]
    assert all(abs(step.goal.value - DUCT_RATE) < step.goal.error for step in steps)


def sharpness(quantity, exact):
    return quantity.error / abs(quantity.value - exact)


@pytest.mark.parametrize(
    "solver", ["direct", pytest.param("iterative", marks=pytest.mark.parallel)]
)
def test_the_bar_of_each_kind_of_goal_holds(solver):
    """The duct's centre has the speed 0.0736714, and its four walls bear the drop equally."""
    model = mf.Flow(**CREEPING, boundary=between(0) | {"left": mf.FlowRate(DUCT_RATE)})
    cases = {
        "drop": (mf.goals.mean("pressure", "left"), 1),
        "force": (mf.goals.force("top", (1, 0, 0)), 1 / 4),
        "shear": (mf.goals.mean("wall_shear_stress"), 1 / 4),
        "mean": (mf.goals.mean("pressure"), 1 / 2),
        "point": (mf.goals.at("velocity", (0.4, 0.5, 0.5), component=0), 0.0736714),
    }
    goals = {name: goal for name, (goal, _) in cases.items()}
    options = {"method": "taylor-hood", "solver": solver, "max_steps": 1, "verbose": False}
    found = mf.adapt(model, unit(3, 4), goal=goals, **options).goals
    for name, (_, exact) in cases.items():
        assert abs(found[name].value - exact) < found[name].error < 0.1 * exact
    assert sharpness(found["drop"], 1) < 8


def test_the_bar_sees_a_closed_domain_and_inertia():
    """The reference is HDG at degree 5."""
    lid = mf.Velocity(lambda x: (16 * x[0] ** 2 * (1 - x[0]) ** 2, 0))
    model = mf.Flow(viscosity=0.01, density=1, boundary={"top": lid, **WALL})
    goals = {"p": mf.goals.mean("pressure", "right"), "drag": mf.goals.force("top", (1, 0))}
    reference = mf.solve(model, unit(2, 8), degree=5)
    options = {"goal": goals, "method": "taylor-hood", "max_steps": 1, "verbose": False}
    direct, iterative = (
        mf.adapt(model, unit(2, 12), solver=solver, **options).goals
        for solver in ("direct", "iterative")
    )
    for name, goal in goals.items():
        assert 1 < sharpness(direct[name], reference.value(goal)) < 100
        assert iterative[name].error == pytest.approx(direct[name].error, rel=0.1)


@pytest.mark.parallel
def test_the_bar_counts_the_gap_to_a_wall_s_shape():
    """A quarter of a pipe passes pi / 32 under a unit gradient. Its polygon passes far less."""

    model = mf.Flow(**CREEPING, boundary=released.THROUGH | {"*": mf.Slip()})
    options = {"goal": mf.goals.flux("out"), "method": "taylor-hood", "max_steps": 1}
    pipe = released.round_duct(3).refine()
    straight, curved = (mf.adapt(model, pipe, curved=c, **options) for c in (False, True))
    assert 1.3 < sharpness(straight.goal, np.pi / 4) < 2
    assert abs(curved.goal.value - np.pi / 4) < curved.goal.error < straight.goal.error / 10


@pytest.mark.parametrize("goal", [None, mf.goals.mean("pressure", "left")])
def test_indicators_find_a_corner(goal):
    """Uniform refinement gets 1.09 of an order in a goal and 0.54 in energy, here."""
    step = mf.rectangle(4, 4).with_region("step", lambda x: (x[0] < 0.5) & (x[1] < 0.5))
    model = mf.Flow(**CREEPING, boundary=between(0) | {"left": mf.FlowRate(1)})
    options = {"method": "taylor-hood", "max_dofs": 8000, "verbose": False}
    steps = mf.adapt(model, step.without("step"), goal=goal, **options).steps[-5:]
    order = -2 * np.polyfit(*np.log([(s.dofs, s.estimate) for s in steps]).T, 1)[0]
    assert order > (1.7 if goal is None else 3.4)
