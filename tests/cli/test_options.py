"""What the library is given for a command line, and what --help shows."""

import re
import shlex
from inspect import signature
from types import SimpleNamespace

import pytest
import typer
from typer.testing import CliRunner

import cli

COMMANDS = typer.main.get_command(cli.app).commands


@pytest.fixture
def keywords(monkeypatch):
    """The keywords that a line gives its library call, or the refusal."""

    def run(line):
        given = {}

        def call(**keywords):
            given.update(keywords)
            return SimpleNamespace(tables=list)

        call.__signature__ = signature(COMMANDS[line.split()[0]].callback)
        monkeypatch.setattr("floe_env.runtime.imports.resolve", lambda name: call)
        result = CliRunner().invoke(cli.app, line, catch_exceptions=False)
        return result.stderr if result.exit_code else given

    return run


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ("assimilate --wind -5,3", "wind", (-5.0, 3.0)),
        ("rollout --current 0.1,0", "current", (0.1, 0.0)),
        ("rollout --wind 'era5,*.nc'", "wind", "era5,*.nc"),
        ("rollout --wind a.nc --wind b.nc", "wind", ["a.nc", "b.nc"]),
        ("rollout --start a.nc", "start", "a.nc"),
        ("assimilate --start unknown", "start", "unknown"),
        ("assimilate --forecast 480", "forecast", 480),
        ("assimilate --forecast 48h", "forecast", "48h"),
        ("assimilate --estimate restitution", "estimate", "restitution"),
        ("assimilate --estimate friction,water_drag", "estimate", ("friction", "water_drag")),
        ("assimilate --prior 0.2,0.9", "prior", (0.2, 0.9)),
        ("assimilate --prior a=0,1 --prior b=2,3", "prior", {"a": (0, 1), "b": (2, 3)}),
        ("assimilate --observations a.csv --observations b", "observations", ["a.csv", "b"]),
        ("assimilate --observations a.csv --from 2019-05-01", "since", "2019-05-01"),
    ],
)
def test_an_option_becomes_its_keyword(line, name, value, keywords):
    assert keywords(line)[name] == value


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rollout --wind 10", "pair of numbers"),
        ("rollout --wind 1,2 --wind a.nc", "pair of numbers"),
        ("assimilate --forecast 1.5", "48h"),
        ("assimilate --prior a=0,1 --prior 0,1", "NAME=LOW,HIGH"),
        ("assimilate --prior a=0,1 --prior a=0,2", "once for each"),
        ("rollout --sheet A", "--sheet is for reading tracks"),
    ],
)
def test_an_unclear_option_is_refused(line, cause, keywords):
    assert cause in keywords(line)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_real_examples_and_every_option_in_a_short_group(name):
    text = CliRunner().invoke(cli.app, [name, "--help"]).stdout
    _, examples, *groups = re.split(r"^\w.*:\n", text, flags=re.M)
    for line in examples.strip().splitlines():
        assert COMMANDS[name].make_context(name, shlex.split(line)[2:]).params
    flags = [re.findall(r"^  (--[\w-]+)", group, re.M) for group in groups]
    assert [flag for group in flags for flag in group] == [
        p.opts[0] for p in COMMANDS[name].params if p.opts[0].startswith("--")
    ]
    assert len(groups) > 1 and max(map(len, flags)) <= 12
