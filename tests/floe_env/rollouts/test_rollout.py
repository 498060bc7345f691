import tracemalloc

import numpy as np
import pytest

from floe_env import (
    FloeError,
    FloeWarning,
    Scenario,
    State,
    random_starts,
    read_tracks,
    rollout,
    simulate,
)
from floe_env.rollouts import run as rollouts


@pytest.mark.parametrize("ending", [".nc", ".csv"])
def test_a_streamed_file_holds_what_simulate_returns(ending, tmp_path, monkeypatch):
    monkeypatch.setattr(rollouts, "_SPAN_FRAMES", 7)
    result = rollout(steps=305, runs=3, seed=4, out=tmp_path / f"tracks{ending}")
    expected = simulate("dem", Scenario(), random_starts(Scenario(), 3, seed=4), 305)
    found = read_tracks(result.out)
    np.testing.assert_array_equal(found.position, expected.position)
    np.testing.assert_array_equal(found.velocity, expected.velocity)
    assert found.time[-1] == pytest.approx(0.0305)


def test_memory_does_not_grow_with_the_length_of_a_rollout(tmp_path, monkeypatch):
    monkeypatch.setattr(rollouts, "_SPAN_BYTES", 2**20)

    def peak(steps):
        tracemalloc.start()
        rollout({"n_floes": 500}, steps=steps, every=1, out=tmp_path / "long.nc")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(10)
    assert peak(4000) < 1.2 * peak(400)
    assert read_tracks(tmp_path / "long.nc").position.shape == (1, 401, 500)


def test_a_diverged_run_is_reported():
    class Broken:
        def advance(self, state, n_steps):
            return State(state.position * [[1.0], [np.nan]], state.velocity)

    with pytest.warns(FloeWarning, match="1 of 2 runs diverged, the first being run 1"):
        assert rollout(backend=Broken(), runs=2, steps=20).summary()["diverged_runs"] == 1


def test_output_past_the_limit_is_refused_with_its_size(tmp_path):
    with pytest.raises(FloeError, match=r"would need .* TiB"):
        rollout({"n_floes": 10_000}, steps=10**9, out=tmp_path / "huge.nc")
    assert not list(tmp_path.iterdir())
