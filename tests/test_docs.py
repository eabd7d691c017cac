"""The Python of the README and of the manual runs, page by page. Pages assert their own results."""

import re
import shutil

import pytest
from support import ROOT, WORLD, run

import mixedflows as mf
from mixedflows import extend

ALSO_IN_PARALLEL = "README.md", "tutorial.md", "extending.md"


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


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
        shutil.copy(ROOT / "docs" / "filter.msh", folder)
    monkeypatch.chdir(folder)
    names = {"__name__": "__main__"}
    for block in code(page):
        exec(compile(block, page.name, "exec"), names)
    assert names["mf"] is mf


def test_the_new_model_is_short_and_uses_public_names_only():
    model = code(ROOT / "docs" / "extending.md")[0]
    assert len(model.splitlines()) < 80
    assert set(re.findall(r"mixedflows[.\w]*", model)) == {"mixedflows", "mixedflows.extend"}


def test_without_dolfinx_the_import_says_how_to_get_it():
    script = (
        "import importlib.util as u; find = u.find_spec\n"
        "u.find_spec = lambda name: None if name == 'dolfinx' else find(name)\n"
        "try: import mixedflows\n"
        "except ImportError as error: print(error)"
    )
    assert 'pip install ".[fenicsx]"' in run("-c", script)


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    public = {*mf.__all__} - {"goals"}
    public |= {f"goals.{name}" for name in mf.goals.__all__}
    public |= {f"extend.{name}" for name in extend.__all__}
    assert set(re.findall(r"^::: mixedflows\.(\S+)", page, re.M)) == public


def test_the_citation_names_this_version():
    assert f"\nversion: {mf.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
