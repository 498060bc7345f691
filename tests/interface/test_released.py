"""A program written against a release keeps working: its imports, calls and command lines."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

HERE = Path(__file__).parent
surface = SimpleNamespace(**runpy.run_path(str(HERE / "surface.py")))
RELEASES = {path.stem[-7:]: json.loads(path.read_text()) for path in HERE.glob("released-*.json")}


def each(part):
    return [(commit, name) for commit in sorted(RELEASES) for name in RELEASES[commit][part]]


def assert_calls_still_work(released, now):
    kinds = {name: kind for name, kind, _ in now}
    defaults = {name: default for name, _, default in now}
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR"):
            assert kind in kinds.values()
            continue
        assert name in kinds
        if kind != "KEYWORD_ONLY":
            assert now[place][0] == name
            assert kinds[name] in (kind, "POSITIONAL_OR_KEYWORD")
        # None leaves a default to the body, where it can depend on the other arguments.
        assert default == "required" or defaults[name] in (default, "None"), name
    added = kinds.keys() - {name for name, _, _ in released}
    assert all(defaults[name] != "required" or kinds[name].startswith("VAR") for name in added)


@pytest.mark.parametrize(("commit", "path"), each("names"))
def test_a_released_name_keeps_its_path_and_signature(commit, path):
    released, now = RELEASES[commit]["names"][path], surface.describe(path)
    if released["parameters"] is not None:
        assert_calls_still_work(released["parameters"], now["parameters"])
    assert released["members"].keys() <= now["members"].keys()
    for name, parameters in released["members"].items():
        if parameters is not None:
            assert_calls_still_work(parameters, now["members"][name])


@pytest.mark.parametrize(("commit", "command"), each("options"))
def test_a_released_command_keeps_its_options(commit, command):
    assert RELEASES[commit]["options"][command].items() <= surface.options()[command].items()
