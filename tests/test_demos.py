"""Every demo runs, small, and one of its numbers is what a paper or mathematics says."""

import re
import runpy
import sys

import pytest
from support import ROOT, WORLD, import_gmsh

pytestmark = [pytest.mark.parallel, pytest.mark.skipif(WORLD.size > 2, reason="two ranks suffice")]

EFFECTIVITY = r"\d+ +\d+ +\d+(?: +\S+e\S+){4} +(\S+) +\S+\n"

# The arguments; the pattern whose last match is the number; its value; the relative tolerance.
DEMOS = {
    "stokes_stokeslet": ("--max-dofs 3000", EFFECTIVITY, 0.435, 3e-3),
    "stokes_l_shape": ("--max-dofs 5000", EFFECTIVITY, 0.91, 0.033),
    "stokes_cavity": ("--cells 32 --max-dofs 15000", r"step +0:.*estimate (\S+) ", 1.36618, 1e-3),
    "forchheimer_smooth": ("--max-dofs 3000", EFFECTIVITY, 0.478, 0.03),
    "forchheimer_fractures": ("--tolerance 0.1", r"outflow over inflow: (\S+)", 1, 1e-10),
    "backward_facing_step": ("--cells 8 --length 15", r"lower wall: .* to (\S+)", 6.10, 0.02),
    "blood_stenosis": ("--narrowing 0 --drop 4.8", r"rate: \((\S+) .*e-04", 1.992280, 1e-3),
    "manifold": ("--size 6 --branches 1 --rate 2e-8 --tolerance 0.5", r"in all: (\S+)", 1, 1e-3),
    # With no taper, the drop is Hagen and Poiseuille's: 8 viscosity length rate / (pi radius^4).
    "nozzle": ("--tip 0.002", r"inlet: (\S+)", 0.381972, 1e-3),
    "water_filter": ("--tolerance 0.1", r"rate: \((\S+) .*e-07", 3.1416, 0.01),
    # A narrow gap between posts is a slit: its permeability is gap^3 / (12 pitch).
    "stokes_posts": ("--side 0.98 --pitch 1 --bracket 0.01", r"y: (\S+) to", 0.02**3 / 12, 0.03),
    "darcy_hydrocoin": ("--tolerance 0.1", r"\(800, -200\): (\S+)", 113.27, 5e-3),
    "darcy_upscaling": ("--spread 0 --cells 3", r"z: .* (\S+)\n", 10, 1e-4),
    "darcy_well": ("--tolerance 0.05", r"river: (\S+)", 17 / 21, 1e-4),
    "navier_stokes_cylinder": ("--max-dofs 25000", r"drag: (\S+)", 5.57953523384, 1e-4),
    "array_permeability": ("--solid 0.5", r"mean speed: (\S+)", 532.55, 1e-3),
    "grain_pack": ("--grains 1 --solid 0.3 --tolerance 0.01", r"K_xx: (\S+)", 102.9, 1e-3),
    "navier_stokes_cavity": ("--reynolds 100 --cells 12", r"y = 0.4531: (\S+)", -0.21090, 0.025),
    "darcy_smooth": ("--max-dofs 1400", r"step +0:.*estimate (\S+) ", 1.816101, 1e-3),
    "darcy_pacman": ("--max-dofs 3000", EFFECTIVITY, 0.014, 0.15),
    "darcy_layer": ("--spread 0 --degree 0", r"permeability: (\S+) to", 1, 1e-6),
    "brinkman_darcy_box": ("--singular --max-dofs 6000", r"Darcy pressure: (\S+)", 2.3093, 0.01),
    "brinkman_darcy_channel": ("--radius 1e-4 --cells 1", r"outlet: (\S+)", 0.06505, 5e-3),
    "nonlinear_brinkman_smooth": ("--degree 0 --sizes 16", r"(0\.88\d+)", 0.8842, 1e-3),
    "nonlinear_brinkman_layer": ("--degree 0 --max-dofs 3000", EFFECTIVITY, 0.96, 0.0625),
    "nonlinear_brinkman_l_shape": ("--degree 0 --max-dofs 3000", EFFECTIVITY, 0.96, 0.0625),
}


def run_demo(name, arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "demos").glob("*.py")))
def test_demo(name, folder, monkeypatch, capsys):
    if "import gmsh" in (ROOT / "demos" / f"{name}.py").read_text():
        import_gmsh()
    with pytest.raises(SystemExit, match="0"):
        run_demo(name, ["--help"], monkeypatch)
    assert "--output" in capsys.readouterr().out

    arguments, pattern, expected, tolerance = DEMOS[name]
    run_demo(name, [*arguments.split(), "--output", str(folder)], monkeypatch)
    output = WORLD.bcast(capsys.readouterr().out)
    assert float(re.findall(pattern, output)[-1]) == pytest.approx(expected, rel=tolerance)
    assert list(folder.glob("*.png"))
