"""What release 5cd4bad stored opens whole, and its runs go on."""

import json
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
