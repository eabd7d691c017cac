"""What earlier releases stored opens whole, and their runs go on."""

import json
import pickle
import shutil

import numpy as np
import pytest
import released
from support import ROOT

import mixedflows as mf

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize("name", released.MODELS)
def test_a_checkpoint_resumes(name, folder):
    shutil.copytree(STORED / name, folder / name)
    with np.load(folder / name / "checkpoint.npz") as archive:
        saved = tuple(mf.Step(**step) for step in json.loads(archive["run"].tobytes())["steps"])
    resumed, fresh = released.run(name, 3, folder / name), released.run(name, 3)
    assert resumed.steps[:2] == saved
    assert [step.dofs for step in resumed.steps] == [step.dofs for step in fresh.steps]
    assert [step.estimate for step in resumed.steps] == pytest.approx(
        [step.estimate for step in fresh.steps], rel=1e-7
    )


@pytest.mark.parametrize("name", released.SAVED)
def test_a_saved_mesh_opens(name):
    found = mf.read_mesh(STORED / released.SAVED[name], polygons=name == "polygons")
    made = released.first_mesh(name)
    assert (type(found), found.num_cells, str(found)) == (type(made), made.num_cells, str(made))
    assert (found.regions, found.parts) == (made.regions, made.parts)


@pytest.mark.parametrize("name", released.CURVED)
def test_a_goal_on_curved_cells_resumes_with_hdg(name, folder, monkeypatch):
    """Even where a new run would get Taylor-Hood elements."""
    monkeypatch.setattr("mixedflows.schemes.choice.SMALL", 0)
    shutil.copytree(STORED / name, folder / name)
    with np.load(folder / name / "checkpoint.npz") as archive:
        saved = json.loads(archive["run"].tobytes())["steps"]
    steps = released.run_curved(name, 3, folder / name).steps
    assert [(s.dofs, s.goal.value) for s in steps[:2]] == [
        (row["dofs"], row["goal"]["value"]) for row in saved
    ]
    assert [step.method for step in steps] == ["hdg"] * 3
    assert steps[2].dofs > steps[1].dofs
    # Poiseuille's flux, through a quarter of the pipe.
    exact = np.pi / 4 if name == "curved_3d" else steps[1].goal.value
    assert abs(steps[2].goal.value - exact) < steps[1].goal.error + steps[2].goal.error


@pytest.mark.filterwarnings("ignore:.*left straighter")
def test_a_run_whose_cells_were_straightened_resumes(folder):
    """Its stored steps are solved on those cells again. The later ones bend, and resume too."""
    shutil.copytree(STORED / "layers", folder / "layers")
    with np.load(folder / "layers" / "checkpoint.npz") as archive:
        saved = json.loads(archive["run"].tobytes())["steps"]
    with pytest.raises(mf.InputError, match="of another problem"):
        released.run_layers(3, folder / "layers", viscosity=1.001)
    for steps in 2, 3, 4:
        history = released.run_layers(steps, folder / "layers")
        assert [s.goal.value for s in history.steps[:2]] == [row["goal"]["value"] for row in saved]
    couette = -16 * np.pi / 3
    assert abs(history.steps[3].goal.value - couette) <= history.steps[3].goal.error < 0.5


def test_a_power_law_at_one_atmosphere_resumes(folder):
    """Another Newton method wrote it. The flow rate is n / (2 n + 1)."""
    shutil.copytree(STORED / "thinning", folder / "thinning")
    steps = released.run_thinning(3, folder / "thinning").steps
    assert steps[2].dofs > steps[1].dofs
    assert steps[2].goal.value == pytest.approx(0.6 / 2.2, rel=1e-5)


def test_pickles_open_and_work():
    found = pickle.loads((STORED / "objects.pickle").read_bytes())
    made = released.pickled()
    assert str(found["domain"]) == str(made["domain"])
    for name in "flow", "linear", "quantity", "step":
        assert found[name] == made[name]
    solution = mf.solve(found["linear"], found["domain"], degree=1)
    assert solution.value(found["goal"]) == pytest.approx(solution.value(made["goal"]), rel=1e-12)
    fluxes = [mf.solve(own["darcy"], mf.rectangle(2, 2)).flux("top") for own in (found, made)]
    assert fluxes[0] == pytest.approx(fluxes[1], rel=1e-12)
