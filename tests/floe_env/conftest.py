from pathlib import Path

import numpy as np
import pytest

from floe_env.files import read_tracks
from floe_env.physics.trajectory import DENSE_FIELDS as FIELDS


@pytest.fixture
def samples():
    return Path(__file__).parent / "files" / "samples"


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes, and give the path."""

    def save(content, name="tracks.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture
def read(saved):
    return lambda content, **options: read_tracks(saved(content), **options)


@pytest.fixture(scope="session")
def assert_same():
    def check(found, expected):
        for name in ("time", *FIELDS):
            np.testing.assert_equal(getattr(found, name), getattr(expected, name), err_msg=name)
        assert (found.names, found.start_date) == (expected.names, expected.start_date)

    return check
