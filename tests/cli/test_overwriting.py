"""No output replaces an input."""

import os
import pkgutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import cli
from floe_env import FloeError, load_scenario
from floe_env.files.overwriting import sparing_inputs
from floe_env.runtime.atomic import check_not_output

FILES = {
    "seen.csv": "time,floe,x\n0,a,10\n1,a,11\n2,a,12\n",
    "wind.nc": "wind",
    "net.safetensors": "weights",
    "plain.csv": "n_floes = 3",
    "sea/sea.toml": "width = 50\nwind = ['../wi*.nc']\ncoast = 'land.csv'",
    "sea/land.csv": "land",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sea").mkdir()
    for name, text in FILES.items():
        Path(name).write_text(text)
    Path("soft.csv").symlink_to("seen.csv")
    os.link("seen.csv", "hard.csv")
    yield
    assert {name: Path(name).read_text() for name in FILES} == FILES


@pytest.mark.parametrize(
    "line",
    [
        "assimilate --observations seen.csv --out sea/../seen.csv",
        "assimilate --observations seen.csv --out soft.csv",
        "assimilate --observations seen.csv --out hard.csv",
        "assimilate --observations 'se*.csv' --out seen.csv",
        "assimilate --observations seen.csv --wind wind.nc --out wind.nc",
        "rollout --start seen.csv --out seen.csv",
        "rollout --scenario plain.csv --floes 2 --out plain.csv",
        "rollout --scenario sea/sea.toml --out wind.nc",
        "rollout --scenario sea/sea.toml --out sea/land.csv",
        "train --data plain.csv --data seen.csv --plot-law seen.csv",
        "eval --checkpoint net.safetensors --plot net.safetensors",
        "control --checkpoint net.safetensors --out net.safetensors",
        "control --policy net.safetensors --out net.safetensors",
    ],
)
def test_a_command_refuses_to_write_over_an_input(line):
    result = CliRunner().invoke(cli.app, line, catch_exceptions=False)
    assert result.exit_code == 2
    assert "would overwrite the input" in result.stderr


def test_two_outputs_need_two_files():
    result = CliRunner().invoke(cli.app, "train --plot new.png --plot-law sea/../new.png")
    assert "are the same file" in result.stderr


@sparing_inputs
def call(scenario=None, *, anything=None, found_later="absent", out=None):
    check_not_output(found_later.removeprefix("later "))
    return out


def test_any_argument_is_an_input_and_an_earlier_output_is_none():
    assert call(anything=Path("seen.csv"), out="wind.nc") == "wind.nc"
    with pytest.raises(FloeError, match="overwrite"):
        call(anything={"file": [Path("wind.nc")]}, out="wind.nc")
    with pytest.raises(FloeError, match="overwrite"):
        call(found_later="later wind.nc", out="wind.nc")
    check_not_output("wind.nc")


def test_a_scenario_objects_files_are_inputs():
    scenario = load_scenario(width=50).model_copy(update={"wind": "wind.nc"})
    with pytest.raises(FloeError, match="overwrite"):
        call(scenario, out="wind.nc")


@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("floe_env:rollout", "out"),
        ("surrogates:train", "out"),
        ("surrogates:evaluate", "plot"),
        ("filters:assimilate", "out"),
        ("floe_env.control:control", "out"),
    ],
)
def test_each_python_call_refuses_too(name, output):
    with pytest.raises(FloeError, match="would overwrite the input"):
        pkgutil.resolve_name(name)("plain.csv", **{output: Path("plain.csv").absolute()})
