"""The Python of the README and of the manual runs, page by page. Pages assert their own results."""

import re
import shutil

import pytest
from support import ROOT, WORLD

import mixedflows as mf
from mixedflows import extend

ALSO_IN_PARALLEL = "README.md", "extending.md"

# The two runs in 3D stop on their first mesh. The README's takes the tutorial's mesh and scheme.
CHEAPER = {
    "tutorial.md": {"tolerance=0.01": "tolerance=0.05"},
    "README.md": {
        "manifold.msh": "elbow.msh",
        "FlowRate(2e-6)": "FlowRate(2e-8)",
        "tolerance=0.01": 'tolerance=0.05, method="taylor-hood"',
    },
}


def code(page):
    text = page.read_text(encoding="utf-8")
    for old, new in CHEAPER.get(page.name, {}).items():
        assert old in text
        text = text.replace(old, new)
    return re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.name, marks=[pytest.mark.parallel] * (page.name in ALSO_IN_PARALLEL)
        )
        for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
        if code(page)
    ],
)
def test_page_runs(page, folder, monkeypatch):
    if WORLD.rank == 0:
        for mesh in (ROOT / "docs").glob("*.msh"):
            shutil.copy(mesh, folder)
    monkeypatch.chdir(folder)
    names = {"__name__": "__main__"}
    for block in code(page):
        exec(compile(block, page.name, "exec"), names)
    assert names["mf"] is mf


def test_the_new_model_is_short_and_uses_public_names_only():
    model = code(ROOT / "docs" / "extending.md")[0]
    assert len(model.splitlines()) < 80
    assert set(re.findall(r"mixedflows[.\w]*", model)) == {"mixedflows", "mixedflows.extend"}


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    public = {*mf.__all__} - {"goals"}
    public |= {f"goals.{name}" for name in mf.goals.__all__}
    public |= {f"extend.{name}" for name in extend.__all__}
    assert set(re.findall(r"^::: mixedflows\.(\S+)", page, re.M)) == public


def test_the_gallery_has_every_demo():
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    demos = {path.name for path in (ROOT / "demos").glob("*.py")}
    assert set(re.findall(r"\(\.\./demos/(\S+)\)", page)) == demos


def test_the_citation_names_this_version():
    assert f"\nversion: {mf.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
