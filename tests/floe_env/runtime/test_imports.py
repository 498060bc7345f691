import subprocess
import sys

import pytest

from floe_env import FloeError, FloeWarning
from floe_env.runtime.imports import resolve, warn_of_hidden_packages


@pytest.mark.parametrize("own", ["filters.py", "surrogates.py", "filters/__init__.py"])
def test_a_users_module_in_the_way_is_named(own, tmp_path, monkeypatch):
    name = own.removesuffix(".py").partition("/")[0]
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).touch()
    warn_of_hidden_packages()
    monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(FloeError, match="Rename it") as refusal:
        resolve(f"{name}.backends:cn")
    assert str(tmp_path / name) in str(refusal.value)
    with pytest.warns(FloeWarning, match=f"hides floe-env's own '{name}'"):
        warn_of_hidden_packages()


def test_the_package_runs_as_the_command_or_names_what_is_in_its_way(tmp_path):
    def run():
        command = [sys.executable, "-m", "floe_env", "rollout", "--help"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert "Usage: floe rollout" in run().stdout
    (tmp_path / "cli.py").write_text("print('mine')")
    done = run()
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith(f"Error: {tmp_path / 'cli.py'} hides")


def test_a_script_beside_such_a_module_is_told(tmp_path):
    (tmp_path / "surrogates.py").touch()
    code = "import floe_env as f; f.make_backend('cn', f.Scenario())"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    for kind in ("FloeWarning", "FloeError"):
        assert f"{kind}: {tmp_path / 'surrogates.py'} hides" in done.stderr
