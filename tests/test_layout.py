"""Which package may import which."""

import ast

import pytest
from helpers import ROOT

import oche

MAY_IMPORT = {
    "models": [],
    "simulation": ["models"],
    "estimators": ["models"],
    "videos": ["models", "simulation"],
}
APP_ORDER = (
    "common < optimise < fitted_arm < training < lab, setup, analysis, showing, comparing"
    " < sweeping, study < cli"
)
APP_RANKS = {
    part: rank for rank, parts in enumerate(APP_ORDER.split(" < ")) for part in parts.split(", ")
}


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
    assert {name.split(".")[1] for name in found if name.startswith("oche")} == {
        package,
        *MAY_IMPORT[package],
    }


def app_imports(part):
    """The parts of `app/` that this one imports, also for type checking and within functions."""
    paths = (ROOT / "app" / part).rglob("*.py")
    found = {
        name.split(".")[1] for path in paths for name in imports(path) if name.startswith("oche.")
    }
    return found - {part}


@pytest.mark.parametrize("part", APP_RANKS)
def test_a_part_of_the_app_imports_only_those_before_it(part):
    later = {
        other
        for other in app_imports(part) & APP_RANKS.keys()
        if APP_RANKS[other] >= APP_RANKS[part]
    }
    assert later == set()


def test_every_part_of_the_app_has_a_rank_and_no_public_name():
    parts = {path.parent.name for path in (ROOT / "app").glob("*/__init__.py")}
    assert parts == APP_RANKS.keys() and not parts & set(oche.__all__)


def test_learning_draws_nothing():
    assert [
        part for part in ("optimise", "fitted_arm", "training") if "videos" in app_imports(part)
    ] == []


def test_the_engines_have_one_door():
    """Only the scene and the environment step PyBullet themselves, a step at a time."""
    users = {
        path.relative_to(ROOT).as_posix()
        for folder in (*MAY_IMPORT, "app")
        for path in (ROOT / folder).rglob("*.py")
        if any(
            name.startswith("oche.simulation.engines.compiled") or name.endswith("bullet.run")
            for name in imports(path)
        )
    }
    assert users == set()


def test_one_module_imports_each_engine_and_none_a_peer():
    importers = {}
    for path in (path for folder in (*MAY_IMPORT, "app") for path in (ROOT / folder).rglob("*.py")):
        for name in imports(path):
            importers.setdefault(name.split(".")[0], set()).add(path.name)
    assert (importers["pybullet"], importers["numba"]) == ({"bullet.py"}, {"compiler.py"})
    assert not importers.keys() & {"mujoco", "cma", "mushroom_rl", "torch"}
