"""How well ``floe link`` links: on a tracker's seasons, and on made-up masks with known truth.

    python benchmarks/linking.py ift_tracked_floes_2010.csv ift_tracked_floes_2019.csv
    python benchmarks/linking.py --masks 6

A season is a table with the columns floe_id and datetime, as the Ice Floe Tracker writes it.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from filters.drift.linking import link
from floe_env.report import Table

PIXEL, CORNER = 250.0, (600e3, -1300e3)


def steps_of(frame, name):
    """The pairs of rows that follow each other under one ``name``."""
    order = np.lexsort((frame.datetime, pd.factorize(frame[name])[0]))
    same = frame[name].to_numpy()[order[:-1]] == frame[name].to_numpy()[order[1:]]
    return order[:-1][same], order[1:][same]


def wrong_share(frame, links):
    """The share of links between days that join two of the tracker's floes that overlap in time."""
    dates = frame.groupby("floe_id").datetime
    start, end = (dates.transform(which).to_numpy() for which in ("min", "max"))
    floe, day = frame.floe_id.to_numpy(), frame.datetime.dt.floor("D").to_numpy()
    a, b = links.first, links.second
    wrong = (floe[a] != floe[b]) & (start[b] <= end[a]) & (start[a] <= end[b])
    return wrong[day[a] != day[b]].mean()


def without_ids(frame):
    """The shares of the tracker's links between days that are found again, and of ours wrong."""
    result = link(frame.drop(columns="floe_id"))
    a, b = steps_of(frame, "floe_id")
    day, ours = frame.datetime.dt.floor("D").to_numpy(), result.rows.floe.to_numpy()
    return (ours[a] == ours[b])[day[a] != day[b]].mean(), wrong_share(frame, result.links)


def cut(frame, rng):
    """Hide an inner day of two in five of the floes seen on three, and rename the later part."""
    day, hidden = frame.datetime.dt.floor("D"), {}
    for floe, days in day.groupby(frame.floe_id).unique().items():
        if len(days) >= 3 and rng.random() < 0.4:
            hidden[floe] = sorted(days)[rng.integers(1, len(days) - 1)]
    gap = pd.to_datetime(frame.floe_id.map(hidden))
    piece = frame.floe_id.where(~(day > gap), frame.floe_id + " later")
    return frame.assign(piece=piece)[day != gap].reset_index(drop=True), list(hidden)


def rejoined(frame, floes):
    """The share of the cut floes whose two parts come together again."""
    given = frame.drop(columns="floe_id").rename(columns={"piece": "floe"})
    result = link(given)
    ordered = frame.assign(ours=result.rows.floe).sort_values("datetime").groupby("piece").ours
    before, after = ordered.last()[floes], ordered.first()[[f"{floe} later" for floe in floes]]
    return np.mean(before.to_numpy() == after.to_numpy())


def season_row(path, seed):
    frame = pd.read_csv(path, parse_dates=["datetime"])
    started = time.process_time()
    found, wrong = without_ids(frame)
    seconds = time.process_time() - started
    broken = cut(frame, np.random.default_rng(seed))
    shares = found, wrong, rejoined(*broken)
    return [Path(path).stem, *(f"{share:.1%}" for share in shares), round(seconds)]


def made_up_scenes(rng, floes=150, days=6, side=150e3, rough=0.05, missed=0.2, clutter=0.2):
    """For each day: outlines, with the floe that each one is (−1 for clutter) and its angle.

    Floes drift with a wind that changes daily, in eddies, and on their own. Each outline is drawn
    with an error of ``rough`` times its radius, and a share is ``missed``, half under a cloud.
    """
    around, orders = np.linspace(0, 2 * np.pi, 48, endpoint=False), np.arange(2, 9)

    def forms(count, size):
        parts = rng.normal(size=(2, count, len(orders))) * size / orders
        return parts[0] + 1j * parts[1]

    def bodies(count):
        radius = 1000 * (1 - 0.95 * rng.random(count)) ** -0.5
        return radius, forms(count, 0.2), side * (rng.random((count, 2)) @ [1, 1j])

    radius, form, place = bodies(floes)
    angle, spin = np.zeros(floes), np.radians(rng.normal(0, 15, floes))
    phase, scenes = 2 * np.pi * rng.random(2), []
    for _ in range(days):
        cloud = np.abs(place - place[rng.integers(floes)])
        seen = (cloud > np.quantile(cloud, missed / 2)) & (rng.random(floes) > missed / 2)
        false = bodies(round(clutter * floes))
        false = *false[:2], false[2] + place.mean() - side * (0.5 + 0.5j)
        turned = form * np.exp(-1j * orders * angle[:, None])
        size, shape, centre = (
            np.concatenate([own[seen], other])
            for own, other in zip((radius, turned, place), false, strict=True)
        )
        size = size * np.exp(rough * rng.standard_t(5, len(size)))
        shape = shape + forms(len(size), rough)
        edge = np.exp((shape @ np.exp(1j * orders[:, None] * around)).real + 1j * around)
        points = centre[:, None] + size[:, None] * edge
        outlines = shapely.polygons(np.stack([points.real, points.imag], axis=-1) + CORNER)
        truth = np.append(np.flatnonzero(seen), np.full(len(false[0]), -1))
        scenes.append((outlines, truth, angle[truth]))

        x, y = 2 * np.pi * np.array([place.real, place.imag]) / 120e3 + phase[:, None]
        eddies = 4e3 * (np.sin(x) * np.cos(y) - 1j * np.cos(x) * np.sin(y))
        own = 1.2e3 * rng.standard_t(5, (floes, 2)) @ [1, 1j]
        place = place - 6e3j + 6e3 * rng.normal(size=2) @ [1, 1j] + eddies + own
        angle = angle + spin + np.radians(rng.normal(0, 5, floes))
    return scenes


def write_masks(folder, scenes, rng):
    """Save each scene as a GeoTIFF with labels of its own, and give each label's floe and angle."""
    import rasterio
    from rasterio.features import rasterize

    truths = []
    for day, (outlines, floe, angle) in enumerate(scenes, 1):
        left, bottom, right, top = shapely.total_bounds(outlines) + PIXEL * np.array([-2, -2, 2, 2])
        grid = rasterio.Affine(PIXEL, 0, left, 0, -PIXEL, top)
        height, width = round((top - bottom) / PIXEL), round((right - left) / PIXEL)
        labels = rng.permutation(len(outlines)) + 1
        pixels = rasterize(zip(outlines, labels, strict=True), (height, width), transform=grid)
        layout = {"height": height, "width": width, "count": 1, "dtype": "uint16"}
        path = Path(folder, f"floes_2022-04-{day:02}.tif")
        with rasterio.open(path, "w", crs="EPSG:3413", transform=grid, **layout) as file:
            file.write(pixels, 1)
        truths.append(
            pd.DataFrame({"scene": path.name, "label": labels, "is": floe, "angle": angle})
        )
    return pd.concat(truths).set_index(["scene", "label"])


def linked_masks(folder, rng, **scene):
    """Each link's probability, whether it is right, and its rotation's error and spread.

    The last result is how many links there are to find.
    """
    truth = write_masks(folder, made_up_scenes(rng, **scene), rng)
    result = link(Path(folder, "*.tif"))
    rows, (a, b, probability) = result.rows, result.links
    truth = truth.loc[list(zip(rows.scene, rows.given_floe.astype(float).astype(int), strict=True))]
    floe, angle = truth["is"].to_numpy(), np.degrees(truth.angle.to_numpy())
    error = (rows.rotation_deg.to_numpy()[b] - angle[b] + angle[a] + 180) % 360 - 180
    right = (floe[a] == floe[b]) & (floe[a] >= 0)
    links = {"probability": probability, "right": right, "error": error}
    links["spread"] = rows.rotation_spread_deg.to_numpy()[b]
    return pd.DataFrame(links), (floe >= 0).sum() - len(np.unique(floe[floe >= 0]))


def calibration(series, seed):
    parts = []
    for rng in np.random.default_rng(seed).spawn(series):
        with tempfile.TemporaryDirectory() as folder:
            parts.append(linked_masks(folder, rng, floes=300, side=200e3, rough=0.1))
    links = pd.concat([links for links, _ in parts])
    bins = links.groupby(pd.cut(links.probability, [0.5, 0.7, 0.85, 0.95, 0.99, 1.0]))
    rows = [
        (str(band), len(own), f"{own.probability.mean():.1%}", f"{own.right.mean():.1%}")
        for band, own in bins
    ]
    turns = links[links.right].dropna()
    covered = (turns.error.abs() < 1.645 * turns.spread).mean()
    note = (
        f"Found {links.right.sum() / sum(count for _, count in parts):.1%} of the true links. "
        f"{len(turns) / links.right.sum():.0%} of those have a rotation, with a median error of "
        f"{turns.error.abs().median():.1f}°; {covered:.0%}"
        " lie in their 90% interval."
    )
    return Table("Made-up masks", ("probability", "links", "stated", "right"), rows, note)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seasons", nargs="*", help="tables of the Ice Floe Tracker")
    parser.add_argument("--masks", type=int, default=0, help="how many made-up series of masks")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if given.seasons:
        columns = "season", "no ids: found", "wrong", "cut: rejoined", "CPU s"
        rows = [season_row(path, given.seed) for path in given.seasons]
        print(Table("Seasons", columns, rows).markdown(), flush=True)
    if given.masks or not given.seasons:
        table = calibration(given.masks or 1, given.seed)
        print(table.markdown(), table.note, sep="\n\n")


if __name__ == "__main__":
    main()
