import csv

import numpy as np
import pytest
from support import WORLD, slope, unit, warns

import mixedflows as mf
from mixedflows.domain import geometry
from mixedflows.estimators import singular_data

pytestmark = pytest.mark.parallel

CAVITY = mf.Stokes(
    1.0, boundary={"top": mf.Velocity(lambda x: (4 * x[0] * (1 - x[0]), 0)), "*": mf.Velocity()}
)


@pytest.mark.parametrize(
    ("marking", "expected"),
    [
        (mf.Doerfler(0.4), [5]),  # The squares sum to 55.
        (mf.Doerfler(0.5), [4, 5]),
        (mf.Doerfler(1), [1, 2, 3, 4, 5]),
        (mf.Maximum(0.6), [3, 4, 5]),
        (mf.Uniform(), [0, 1, 2, 3, 4, 5]),
    ],
)
def test_markings_meet_their_inequalities(marking, expected):
    mine = np.array([3.0, 0, 5, 1, 4, 2])[WORLD.rank :: WORLD.size]
    assert sorted(np.concatenate(WORLD.allgather(mine[marking(mine)]))) == expected


def test_max_steps_and_progress(capsys):
    history = mf.adapt(CAVITY, unit(2, 2), max_steps=3, marking=mf.Uniform())
    assert [step.cells for step in history.steps] == [8, 32, 128]
    assert history.stopped_by == "max_steps"
    assert len(capsys.readouterr().out.splitlines()) == (3 if WORLD.rank == 0 else 0)


def test_max_dofs_is_filled_and_never_passed():
    history = mf.adapt(CAVITY, unit(2, 4), max_dofs=3000)
    assert 2700 <= history.solution.dofs <= 3000
    assert history.stopped_by == "max_dofs"


def test_tolerance_stops_at_the_first_step_that_meets_it(folder):
    history = mf.adapt(CAVITY, unit(2, 4), tolerance=0.2, max_dofs=100_000)
    assert history.steps[-1].relative <= 0.2 < history.steps[-2].relative
    assert history.stopped_by == "tolerance"
    assert WORLD.allreduce(np.sum(history.estimate.indicators**2)) == pytest.approx(
        history.estimate.total**2
    )
    assert len(history.table().splitlines()) == 1 + len(history.steps)
    history.to_csv(folder / "new" / "steps.csv")
    with (folder / "new" / "steps.csv").open() as file:
        assert [float(row["estimate"]) for row in csv.DictReader(file)] == [
            s.estimate for s in history.steps
        ]


@pytest.mark.parametrize(
    "domain", [lambda: unit(2, 8), lambda: mf.PolygonMesh.from_domain(unit(2, 8))]
)
def test_the_estimate_falls_though_the_lid_jumps(domain):
    """Unweighted it would not fall at all; weighted, uniform refinement gives the rate 1/2."""
    boundary = {"top": mf.Velocity((1, 0)), "*": mf.Velocity()}
    model = mf.NonlinearBrinkman(mf.Carreau(1, 1, -0.25), 0, boundary=boundary)
    steps = mf.adapt(model, domain(), max_dofs=10_000).steps[-4:]
    assert slope(steps, [step.estimate for step in steps]) > 1 / 2


@pytest.mark.parametrize("dim", [2, 3])
def test_only_jumps_of_the_given_velocity_change_the_weights(dim):
    def weights(speed):
        lid = mf.Velocity(lambda x: (speed(x), *[0 * x[0]] * (dim - 1)))
        model = mf.Stokes(1, boundary={"top": lid, "*": mf.Velocity()})
        return singular_data.weights(model.discretize(unit(dim, 8), 0, None))

    assert weights(lambda x: np.prod(np.sin(np.pi * x[: dim - 1]), axis=0)) == 1
    x = geometry.midpoints(mesh := unit(dim, 8).mesh, dim, np.arange(geometry.owned(mesh, dim))).T
    from_rim = np.hypot(1 - x[dim - 1], np.minimum(x, 1 - x)[: dim - 1].min(axis=0))
    expected = np.minimum(from_rim / (0.1 * dim**0.5), 1)
    assert weights(lambda x: 1 + 0 * x[0]) == pytest.approx(expected, abs=0.2 * (dim - 2) + 1e-12)


def test_refinement_stops_short_of_round_off():
    model = mf.Darcy(1, boundary={"top": mf.Pressure(1), "*": mf.Pressure()})
    with warns(r"cells at \(1e\+08, .*\) are too small"):
        history = mf.adapt(model, mf.rectangle(2, 2, (1e8, 0), (1e8 + 1, 1)), tolerance=1e-3)
    assert history.stopped_by == "round-off"


def test_a_fluid_at_rest_is_not_refined_without_end():
    model = mf.Darcy(1e-12, 1e-3, force=(0, -9810), boundary={"top": mf.Pressure(), "*": mf.Flux()})
    with pytest.raises(mf.ConvergenceError, match="Is the exact flow zero") as caught:
        mf.adapt(model, mf.rectangle(4, 4, upper=(100, 50)), tolerance=1e-3)
    assert caught.value.history.solution.dofs < 500_000


def test_an_interrupted_run_keeps_its_finished_steps():
    class Interrupting(mf.Uniform):
        def __call__(self, indicators, comm):
            if comm.allreduce(len(indicators)) > 8:
                raise KeyboardInterrupt
            return super().__call__(indicators, comm)

    with pytest.raises(KeyboardInterrupt) as caught:
        mf.adapt(CAVITY, unit(2, 2), max_steps=5, marking=Interrupting())
    assert [step.cells for step in caught.value.history.steps] == [8, 32]
    assert caught.value.history.solution.domain.num_cells == 32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "rule to stop by"),
        ({"tolerance": 0}, "tolerance must be a positive"),
        ({"tolerance": 5}, "5% is 0.05"),
        ({"max_steps": 0}, "max_steps must be an integer"),
        ({"max_dofs": 10}, "first mesh has 49 unknowns"),
        ({"max_steps": 1, "estimator": "balanced"}, "has no estimator 'balanced'.*'scaled'"),
        ({"max_steps": 1, "method": "picard"}, "has no method 'picard'.*'three-field'"),
        ({"max_steps": 1, "degree": -1}, "degree must be an integer"),
        ({"max_steps": 1, "solver": "lu"}, "unknown solver"),
        ({"max_steps": 1, "marking": 0.5}, "marking must be"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.adapt(CAVITY, unit(2, 2), **options)


def test_a_fraction_is_checked():
    with pytest.raises(mf.InputError, match=r"in \(0, 1\]"):
        mf.Doerfler(50)
