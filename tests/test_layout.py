"""Which package may import which, and what the docs promise."""

import ast
import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from helpers import ROOT

import oche

MAY_IMPORT = {"models": [], "simulation": ["models"], "estimators": ["models"], "videos": ["models", "simulation"]}
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/**/*.md")]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_below_it(package):
    found = {name for path in (ROOT / package).rglob("*.py") for name in imports(path)}
    assert {name.split(".")[1] for name in found if name.startswith("oche")} == {package, *MAY_IMPORT[package]}


def test_one_module_imports_each_engine_and_none_a_peer():
    importers = {}
    for path in (path for folder in (*MAY_IMPORT, "app") for path in (ROOT / folder).rglob("*.py")):
        for name in imports(path):
            importers.setdefault(name.split(".")[0], set()).add(path.name)
    assert (importers["pybullet"], importers["numba"]) == ({"bullet.py"}, {"compiler.py"})
    assert not importers.keys() & {"mujoco", "cma", "mushroom_rl", "torch"}


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert all(getattr(oche, name).__name__ == name and f"`{name}" in manual for name in oche.__all__)


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_function_in_the_map_of_equations_exists():
    named = re.findall(
        r"`((?:models|simulation|estimators)[.\w]+)\.(\w+)`", (ROOT / "docs" / "paper.md").read_text("utf-8")
    )
    assert len(named) > 15
    assert [pair for pair in named if not hasattr(import_module(f"oche.{pair[0]}"), pair[1])] == []


@pytest.mark.long
@pytest.mark.parametrize("page", ["README.md", "docs/your-own.md", "docs/robots.md", "docs/fitted-arm.md"])
def test_the_examples_run(page, tmp_path):
    shutil.copy(ROOT / "docs" / "two_link.urdf", tmp_path)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    blocks = re.findall(r"```(python|bash)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    for language, code in blocks:
        command = [sys.executable, "-c", code] if language == "python" else ["bash", "-ec", code]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0 and done.stdout, done.stderr
