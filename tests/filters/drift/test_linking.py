"""Detections with known truth, linked again."""

import itertools

import numpy as np
import pandas as pd
import pytest
import shapely
from linking import linked_masks, made_up_scenes

from filters.drift.association import marginals
from filters.drift.likeness import rotation
from filters.drift.linking import link
from floe_env import FloeError, FloeWarning, read_tracks
from floe_env.ocean.projection import projection_of


def detections(seed, **scene):
    """A table of detections in no order, and the floe that each one is."""
    rng, parts = np.random.default_rng(seed), []
    for day, (outlines, floe, _) in enumerate(made_up_scenes(rng, **scene), 1):
        centre = shapely.get_coordinates(shapely.centroid(outlines))
        lon, lat = projection_of("EPSG:3413").to_degrees(centre)
        sizes = {"area": shapely.area(outlines), "perimeter": shapely.length(outlines)}
        own = {"date": f"2022-04-{day:02}", "lon": lon, "lat": lat, "is": floe}
        parts.append(pd.DataFrame(own | sizes))
    frame = pd.concat(parts).sample(frac=1, random_state=rng).reset_index(drop=True)
    return frame.drop(columns="is"), frame["is"].to_numpy()


def scores(result, truth):
    """The shares of the true links that were made, and of those made that are wrong."""
    a, b = truth[result.links.first], truth[result.links.second]
    right = (a == b) & (a >= 0)
    return right.sum() / ((truth >= 0).sum() - len(set(truth) - {-1})), 1 - right.mean()


@pytest.fixture(scope="module")
def easy():
    return detections(1, floes=30, days=5, rough=0.01)


def test_rows_come_back_in_order_with_their_tracks(easy, tmp_path):
    frame, truth = easy
    frame = frame.assign(remark=["=1+1", "007"] * (len(frame) // 2) + ["x"] * (len(frame) % 2))
    frame.to_csv(source := tmp_path / "seen.csv", index=False, sep=";", decimal=",")
    result = link(source, out=tmp_path / "linked.csv", plot=tmp_path / "links.png")
    found, wrong = scores(result, truth)
    assert found > 0.95
    assert wrong < 0.04

    written, given = pd.read_csv(tmp_path / "linked.csv", dtype=str), pd.read_csv(source, sep=";")
    assert list(written) == [*frame, "floe", "link_probability"]
    assert written.lon.tolist() == given.lon.tolist()
    assert written.remark[:2].tolist() == ["'=1+1", "007"]
    first, second, probability = result.links
    assert written.floe[first].tolist() == written.floe[second].tolist()
    assert written.link_probability[second].astype(float).tolist() == probability.round(4).tolist()
    again = read_tracks(tmp_path / "linked.csv")
    assert (again.n_floes, len(again.sightings())) == (result.tracks.n_floes, len(frame))
    assert (tmp_path / "links.png").stat().st_size > 10_000
    assert result.summary()["links"] == result.tables()[0].rows[1][1] == len(first)

    shuffled = frame.sample(frac=1, random_state=0)
    assert link(shuffled).rows.floe.tolist() == written.floe[shuffled.index].tolist()


def test_given_ids_are_kept_whole_and_joined(easy):
    frame, truth = easy
    late = frame.date > "2022-04-03"
    ids = np.where(truth < 0, "", np.char.add(np.where(late, "b", "a"), truth.astype(str)))
    # Two floes under one id stay so.
    one, other = np.flatnonzero(np.bincount(truth[truth >= 0]) == 5)[:2]
    ids[(truth == one) & late] = mixed = f"a{other}"
    kept = (frame.date != "2022-04-03") & ~((truth == other) & late)
    frame, truth, ids = frame[kept].assign(track_id=ids[kept]), truth[kept], ids[kept]
    rows = link(frame).rows
    assert rows.given_floe.tolist() == ids.tolist()
    assert "track_id" not in rows
    assert (rows[ids != ""].groupby("given_floe").floe.nunique() == 1).all()
    broken = [k for k in set(truth) - {one} if {f"a{k}", f"b{k}"} <= set(ids)]
    assert np.mean([set(rows.floe[truth == k]) == {f"a{k}"} for k in broken]) > 0.9

    afresh = link(frame, columns="floe=").rows
    assert afresh.given_floe.tolist() == ids.tolist()
    assert afresh.floe[ids == mixed].nunique() == 2


def test_floes_that_look_alike_are_linked_by_their_common_motion():
    rng = np.random.default_rng(2)
    start = 60e3 * rng.random((100, 2)) + (700e3, -1200e3)
    shifts = [(0, 0), (9e3, -11e3), (6e3, -24e3)]
    x, y = np.concatenate([start + shift + rng.normal(0, 200, (100, 2)) for shift in shifts]).T
    dates = pd.date_range("2022-04-01", periods=3).repeat(100)
    result = link(pd.DataFrame({"date": dates, "x": x, "y": y}), crs=3413)
    found, wrong = scores(result, np.tile(np.arange(100), 3))
    assert found > 0.9
    assert wrong < 0.03


def test_images_of_other_regions_do_not_come_between():
    place = np.tile(np.arange(20), 2)
    dates = pd.Timestamp("2022-04-01") + pd.to_timedelta(place + np.repeat([0, 24], 20), "h")
    frame = pd.DataFrame({"date": dates, "lon": 18.0 * place, "lat": 75 + np.repeat([0, 0.02], 20)})
    links = link(frame, crs=3413).links
    assert sorted(zip(links.first, links.second, strict=True)) == [(k, k + 20) for k in range(20)]


def test_a_choice_between_twins_is_left_open(easy):
    frame, truth = easy
    last = frame[(frame.date == "2022-04-05") & (truth >= 0)].nlargest(1, "area")
    twins = pd.concat([frame, last.assign(lat=last.lat + 1e-5)], ignore_index=True)
    result = link(twins, min_probability=0.6)
    pair = [last.index[0], len(frame)]
    assert result.rows.link_probability[pair].isna().all()
    doubts = result.doubtful.probability[np.isin(result.doubtful.second, pair)]
    np.testing.assert_allclose(doubts, [0.5, 0.5], atol=0.03)


@pytest.mark.parametrize("odds", [[[3, 1, 0], [0, 2, 0], [0, 4, 9]], [[9e3, 3e3], [6e3, 8e3]]])
def test_probabilities_are_those_of_counting_every_assignment(odds):
    first, second = np.nonzero(odds := np.array(odds, float))
    exact, total = np.zeros(len(first)), 0.0
    for taken in map(np.array, itertools.product([False, True], repeat=len(first))):
        if len(set(first[taken])) == len(set(second[taken])) == taken.sum():
            weight = odds[first, second][taken].prod()
            exact, total = exact + weight * taken, total + weight
    likely = exact > total / 2
    found = marginals(first, second, odds[first, second])
    np.testing.assert_allclose(found[likely], exact[likely] / total, atol=0.005)


def test_masks_give_calibrated_links_and_rotations(tmp_path):
    scene = {"floes": 90, "days": 4, "side": 105e3, "rough": 0.08}
    links, true = linked_masks(tmp_path, np.random.default_rng(3), **scene)
    assert links.right.sum() > 0.8 * true
    expected = (1 - links.probability).sum()
    assert abs((~links.right).sum() - expected) < 3 * np.sqrt(expected)
    turns = links[links.right].dropna()
    assert len(turns) > 0.6 * links.right.sum()
    assert turns.error.abs().median() < 6

    (tmp_path / "floes_2022-04-01.tif").rename(tmp_path / "first.tif")
    with pytest.raises(FloeError, match=r"first\.tif has no date"):
        link(tmp_path / "*.tif")


def test_a_round_floe_shows_no_rotation():
    orders = np.arange(1, 13)
    before = np.stack([0.3 * np.exp(1j * orders**2) / orders, 0.001 * np.exp(1j * orders**2)])
    after = before * np.exp(1j * orders * 2.0)
    turn, _ = rotation(before, after, np.full(2, 0.2), np.full(2, 86_400.0))
    np.testing.assert_allclose(turn, [2.0, np.nan], atol=0.01)


def test_repeated_and_empty_rows_keep_their_places(easy):
    frame = pd.concat([easy[0], easy[0][:1], easy[0][:1].assign(lon=-999)], ignore_index=True)
    floe = link(frame).rows.floe
    assert floe.iloc[-2] == floe[0]
    assert (floe == floe.iloc[-1]).sum() == 1
    assert set(link(frame, since="2022-04-04").rows.date) == {"2022-04-04", "2022-04-05"}


def test_what_cannot_be_linked_is_said(easy, tmp_path):
    frame = easy[0]
    for source, options, message in (
        (frame[frame.date == "2022-04-01"], {}, "all of one time"),
        (frame.rename(columns={"lon": "x", "lat": "y"}).assign(y=5.0), {}, "needs longitudes"),
        (frame, {"out": tmp_path / "links.nc"}, "must end in .csv"),
        (frame, {"min_probability": 0.2}, "0.5 or more"),
        (frame, {"max_gap": "soon"}, "max_gap cannot be"),
    ):
        with pytest.raises(FloeError, match=message):
            link(source, **options)
    with pytest.warns(FloeWarning, match="No two images are within max_gap"):
        assert not len(link(frame, max_gap="6h").links.first)
    with pytest.warns(FloeWarning, match="ids do not follow floes"):
        link(frame.assign(id=frame.groupby("date").cumcount()))
