import time

import pytest

from floe_env.runtime.compiler.lockstep import in_lockstep, wait_for_all


def test_every_thread_hears_the_largest_value_of_each_meeting():
    def work(team):
        return [wait_for_all(team, float((team.member + turn) % 3 - turn)) for turn in range(50)]

    assert in_lockstep(work, 3) == [[2 - turn for turn in range(50)]] * 3


@pytest.mark.parametrize("culprit", [0, 2])
def test_a_failing_thread_stops_the_others(culprit):
    def work(team):
        if team.member == culprit:
            time.sleep(0.01)
            raise KeyError
        wait_for_all(team, 0.0)

    with pytest.raises(KeyError):
        in_lockstep(work, 3)
