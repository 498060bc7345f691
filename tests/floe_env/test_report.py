import pytest

from floe_env.physics.scores import Estimate
from floe_env.report import Table, counted


@pytest.mark.parametrize(
    ("mean", "half", "text"),
    [
        (0.2483, 0.0221, "0.248 ± 0.022"),
        (1.642, 0.998, "1.6 ± 1.0"),
        (12345.6, 789.0, "12,350 ± 790"),
        (-0.0001, 0.5, "0.00 ± 0.50"),
        (3.14159e-9, 1.23e-9, "3.142e-09 ± 1.2e-09"),
        (2.0, 0.0, "2 ± 0"),
        (2.0, float("nan"), "2"),
    ],
)
def test_an_estimate_is_printed_to_the_digits_of_its_interval(mean, half, text):
    assert str(Estimate(mean, mean - half, mean + half)) == text


def test_numbers_and_counts_are_printed_as_people_write_them():
    row = [86400.0, 0.123456, 2.5e12, None]
    assert Table("", "abcd", [row]).cells() == [["86,400", "0.1235", "2.5e+12", ""]]
    counts = [counted(1, "fix"), counted(0, "row"), counted(1200, "fix")]
    assert counts == ["1 fix", "0 rows", "1,200 fixes"]
