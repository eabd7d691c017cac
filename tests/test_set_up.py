"""`make` sets up .venv, and mends it after a failure. A stand-in plays the conda tool."""

import os
import re
import shutil
import subprocess
import tomllib

import pytest
from support import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="make is absent")

MICROMAMBA = """#!/bin/sh
case "$*" in
*--download-only*) eval "$ON_DOWNLOAD" ;;
*)
    mkdir -p "$3/bin"
    eval "$ON_INSTALL"
    echo "$*" >"$3/asked"
    printf '#!/bin/sh\\n' >"$3/bin/python"
    chmod +x "$3/bin/python"
    ;;
esac
"""


@pytest.fixture
def clone(tmp_path):
    clone = tmp_path / "clone"
    shutil.copytree(ROOT / "scripts", clone / "scripts")
    for name in "Makefile", "environment.yml", "environment-dev.yml", "pyproject.toml":
        shutil.copy(ROOT / name, clone)
    (clone / "micromamba").write_text(MICROMAMBA)
    (clone / "micromamba").chmod(0o755)
    return clone


def make(clone, target, **faults):
    path = f"{clone}{os.pathsep}{os.environ['PATH']}"
    environment = {"PATH": path, "HOME": str(clone.parent), **faults}
    return subprocess.run(
        ["make", target], cwd=clone, env=environment, capture_output=True, text=True
    )


def test_the_demo_gets_the_dependencies_and_only_the_tests_get_gmsh(clone):
    def asked_for(target):
        make(clone, target).check_returncode()
        return (clone / ".venv" / "asked").read_text().replace("-base", "").split()

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for_the_demo = asked_for("demo")
    assert set(project["dependencies"]) <= set(for_the_demo)
    assert "libblas=*=*openblas" in for_the_demo
    assert "python-gmsh" not in for_the_demo
    assert "python-gmsh" in asked_for("venv")
    assert "Set-up" not in make(clone, "demo").stdout


def test_the_compiler_is_kept_out_of_a_path_with_a_space(clone):
    clone = clone.rename(clone.with_name("my clone"))
    make(clone, "demo").check_returncode()
    assert " " not in str((clone / ".venv" / "bin").resolve(strict=True))


def test_an_old_venv_is_replaced_only_once_the_packages_are_here(clone):
    old = clone / ".venv" / "pyvenv.cfg"
    old.parent.mkdir()
    old.touch()
    failed = make(clone, "demo", ON_DOWNLOAD="echo no network; exit 1")
    assert failed.returncode
    assert re.search("no network\n.*failed.*while downloading", failed.stderr)
    assert old.exists()
    make(clone, "demo").check_returncode()
    assert not old.exists()


@pytest.mark.parametrize(
    ("fault", "message"), [("exit 1", "failed"), ("kill -TERM $PPID", "was interrupted")]
)
def test_a_half_changed_venv_is_made_anew(clone, fault, message):
    make(clone, "demo").check_returncode()
    stopped = make(clone, "venv", ON_INSTALL=f"touch .venv/debris; {fault}")
    assert stopped.returncode
    assert f"The set-up {message}" in stopped.stderr
    make(clone, "demo").check_returncode()
    assert not (clone / ".venv" / "debris").exists()
