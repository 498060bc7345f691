import json
import pkgutil
import subprocess
import sys
from inspect import signature

import pytest
from typer.testing import CliRunner

import cli
from floe_env import read_tracks

CALLS = {
    cli.rollout: ["floe_env:rollout"],
    cli.train: ["surrogates:train"],
    cli.evaluate: ["surrogates:evaluate"],
    cli.assimilate: ["filters:assimilate", "filters:paper_grid"],
    cli.dataset: ["surrogates:dataset"],
    cli.track: ["filters:track"],
    cli.link: ["filters:link"],
    cli.control: ["floe_env.control:control"],
    cli.reproduce: ["surrogates:reproduce"],
}
QUICK_TRAINING = "--steps 30 --setting width=6 --recipe blocks=4 --recipe validation_blocks=1"


@pytest.fixture
def floe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(cli.app, line, catch_exceptions=False)


@pytest.mark.parametrize("command", CALLS, ids=lambda command: command.__name__)
def test_every_option_is_a_keyword_of_the_library_call(command):
    known = {"json", "floes", "grid", "no_baselines", *signature(read_tracks).parameters}
    for name in CALLS[command]:
        known |= signature(pkgutil.resolve_name(name)).parameters.keys()
    assert signature(command).parameters.keys() <= known


@pytest.mark.parametrize(
    ("line", "key"),
    [
        ("rollout --backend cn --floes 3 --steps 100 --runs 2 --out a.nc", "energy_change"),
        ("rollout --scenario unequal-pack --steps 100 --plot a.png", "energy_change"),
        (f"train {QUICK_TRAINING}", "validation_loss"),
        ("eval --floes 3 --steps 500 --runs 4 --ensemble 2", "pcc"),
        ("assimilate --filter enkf --members 20 --every 50 --steps 500 --out a.csv", "rmse"),
        ("control --floes 2 --steps 2048 --runs 2", "seed"),
    ],
)
def test_json_is_one_object_and_nothing_else(line, key, floe):
    result = floe(f"{line} --seed 1 --json")
    assert result.exit_code == 0, result.stderr
    assert isinstance(json.loads(result.stdout)[key], int | float)


def test_the_whole_path_from_a_scenario_file(floe, tmp_path):
    (tmp_path / "soft.toml").write_text("n_floes = 4\nyoungs_modulus = 1e7\n")
    refusal = floe("eval --scenario soft.toml")
    assert "floe train --scenario" in refusal.stderr
    recipe = "--setting width=8 --recipe blocks=8 --recipe polish_rounds=30"
    assert floe(f"train --scenario soft.toml {recipe} --out soft.safetensors").exit_code == 0
    learned = "--scenario soft.toml --checkpoint soft.safetensors --json"
    assert json.loads(floe(f"eval {learned} --steps 1000 --runs 8").stdout)["rmse"] < 0.05
    assert (
        floe("rollout --scenario soft.toml --steps 2000 --every 50 --out seen.csv").exit_code == 0
    )
    assert floe(f"assimilate {learned} --observations seen.csv --out found.nc").exit_code == 0
    seen, found = (read_tracks(tmp_path / name) for name in ("seen.csv", "found.nc"))
    assert found.position[0, -1] == pytest.approx(seen.position[0, -1], abs=0.1)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rollout --floes 0", "at least 1"),
        ("rollout --backend cnn", "Did you mean 'cn'"),
        ("rollout --out tracks.xyz", "Use .nc"),
        ("rollout --scenario absent.toml", "no scenario file"),
        ("eval --checkpoint absent.safetensors", "absent.safetensors"),
        ("eval --horizons 1,x", "whole numbers"),
        ("train --setting width", "NAME=VALUE"),
        ("train --sheet A", "Give a file too"),
        ("assimilate --obs-noise nan", "finite"),
        ("assimilate --observations absent.csv", "absent.csv"),
        ("assimilate --grid --every 5", "Leave out --every"),
        ("assimilate --workers 2", "--grid"),
        ("control --algorithm dqn", "Choose from: ppo, sac"),
    ],
)
def test_bad_input_gets_one_line_and_no_traceback(line, cause, floe):
    result = floe(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.splitlines()[-1].startswith("Error: ")
    assert cause in result.stderr.splitlines()[-1]


def test_a_users_text_is_not_taken_for_terminal_markup(floe):
    assert "[bold]:smile:\\x1b[31m.csv" in floe("rollout --out '[bold]:smile:\x1b[31m.csv'").stdout


def test_help_loads_no_heavy_library():
    code = "import sys, cli\ntry: cli.main()\nfinally: print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True)
    assert "assimilate" in done.stdout
    assert not {"numpy", "numba", "torch", "gymnasium"} & set(done.stderr.split())
