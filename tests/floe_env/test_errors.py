import pytest

from floe_env import FloeWarning, read_tracks


def test_a_warning_is_shown_at_the_users_own_line(saved):
    with pytest.warns(FloeWarning, match="not converted") as caught:
        read_tracks(saved("time,floe,x (km)\n0,a,1\n1,a,2\n"))
    assert [each.filename for each in caught] == [__file__]
