"""``floe link``: from detections, or tracks that are broken, to whole tracks."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from filters.drift.association import Association, associate, steps_of
from filters.drift.covariance import DAY
from filters.drift.likeness import Likeness, Links, rotation
from filters.problems.options import one_blas_thread
from floe_env.drawing import check_figure_path
from floe_env.errors import FloeError, warn
from floe_env.files.overwriting import sparing_inputs
from floe_env.files.tables.detections import Detections, read_detections, write_table
from floe_env.files.tables.reading import takes_reading_options
from floe_env.files.units import parse_duration
from floe_env.physics.trajectory import Sightings, Trajectory
from floe_env.report import Table, counted, json_ready
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.atomic import PathArg, check_writable
from floe_env.runtime.progress import progress_bar

METHOD = "belief propagation on the Gaussian process of the drift"
# The default max_gap follows the time between images, within these bounds.
_GAPS = 4.5 * DAY, 30 * DAY


@dataclass(frozen=True, eq=False)
class Linking:
    """What ``link`` found.

    Attributes:
        rows: The table as ``out`` has it, with ``floe`` and ``link_probability``.
        tracks: The same as a ``Trajectory``, which ``track`` takes.
        links: The links that were made: ``first`` and ``second`` number the rows from 0, and each
            has a ``probability``.
        doubtful: Those of over 20% that were left open, likewise.
        shape_error: For each measure of size or shape, its usual change over a link. That of a size
            is a share of its length.
    """

    rows: pd.DataFrame
    tracks: Trajectory
    links: Links
    doubtful: Links
    shape_error: dict[str, float]
    settings: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        lengths, probability = np.bincount(self.tracks.sightings().floe), self.links.probability
        figures = {
            "detections": len(self.rows),
            "tracks": np.count_nonzero(lengths > 1),
            "seen_once": np.count_nonzero(lengths == 1),
            "links": len(probability),
            "links_under_90": np.count_nonzero(probability < 0.9),
            "expected_wrong": (1 - probability).sum(),
            "left_open": len(self.doubtful.first),
        }
        return json_ready(figures | {"shape_error": self.shape_error} | self.settings)

    def tables(self) -> list[Table]:
        summary = self.summary()
        summary["expected_wrong"] = round(summary["expected_wrong"], 1)
        labels = {
            "detections": "detections",
            "given_tracks": "tracks given",
            "links": "links made",
            "links_under_90": "of these, with a probability under 90%",
            "expected_wrong": "of these, expected to be wrong",
            "left_open": "doubtful links left open",
            "tracks": "tracks",
            "seen_once": "floes seen once",
            "rotations": "rotations measured",
        }
        rows = [(label, summary[key]) for key, label in labels.items() if key in summary]
        by = ", ".join(["position", *(["outline"] if "rotations" in summary else self.shape_error)])
        others = {"linked by": by, "tracks written to": summary["out"], "map": summary["plot"]}
        rows += [(label, value) for label, value in others.items() if value]
        return [
            Table(f"Links, by {METHOD}", ("quantity", "value"), rows, " ".join(summary["notes"]))
        ]


@sparing_inputs
@takes_reading_options
def link(
    observations: Any,
    *,
    out: PathArg | None = None,
    plot: PathArg | None = None,
    max_gap: str | float | timedelta | None = None,
    min_probability: float = 0.5,
    progress: bool = False,
    **reading: Any,
) -> Linking:
    """Link detections of floes into tracks, and join tracks that are broken.

    Args:
        observations: Geographic rows, as ``read_tracks`` takes them but with or without ids; or a
            list or pattern of dated masks or outlines. Ids in a table are kept whole and only
            joined, unless ``columns="floe="`` sets them aside.
        out: A .csv file for the rows in their order, with ``floe``, any ``given_floe``, the
            ``link_probability`` from the track's last row, and for masks ``rotation_deg``.
        plot: A map of the links (.png, .pdf, .svg).
        max_gap: The longest time that a link spans, such as "3d". The default is 4.5 days, or
            twice the usual time between images if that is more, up to 30 days.
        min_probability: A link that is less sure stays open. It is from 0.5 to under 1.
        progress: Show a bar on standard error.
    """
    if out is not None and check_writable(out).suffix.lower() != ".csv":
        raise FloeError(f"The links are written as a table, so {out} must end in .csv.")
    if plot is not None:
        check_figure_path(plot)
    if not 0.5 <= limits.check_number("min_probability", min_probability) < 1:
        raise FloeError(
            f"min_probability cannot be {min_probability}. Give 0.5 or more, so that no detection "
            "gets two links, and less than 1."
        )
    gap = None if max_gap is None else parse_duration(max_gap, "max_gap")
    detections = read_detections(observations, reading)
    used, same_as, rows = _distinct(detections)
    if not len(intervals := np.diff(np.unique(rows.time))):
        raise FloeError("These detections are all of one time. Give two or more images.")
    gap = gap or float(np.clip(2.1 * np.median(intervals), *_GAPS))
    shape = detections.shape.iloc[used].dropna(axis=1, thresh=len(used) / 2)
    with one_blas_thread(), progress_bar("Linking", 1, progress) as show:
        harmonics = None if detections.harmonics is None else detections.harmonics[used]
        likeness = Likeness(shape.to_numpy(float), rows.time, harmonics)
        found = associate(rows, likeness, gap, min_probability, show)

    table, names = _linked_table(detections, used, same_as, found)
    settings = {"method": METHOD, "max_gap": gap, "min_probability": min_probability}
    if "given_floe" in table and detections.keep_given:
        settings["given_tracks"] = len(set(detections.given) - {""})
    if "rotation_deg" in table:
        settings["rotations"] = table["rotation_deg"].count()
    settings |= {"crs": detections.crs, "out": out, "plot": plot, "notes": detections.notes}
    tracks = Trajectory.of_sightings(
        replace(rows, floe=found.track).ordered(),
        len(names),
        names=names,
        start_date=detections.start_date,
        crs=detections.crs,
    )
    made, doubtful = (
        Links(used[each.first], used[each.second], each.probability)
        for each in (found.links, found.doubtful)
    )
    errors = dict(zip(shape, likeness.errors().tolist(), strict=True))
    errors = {name: error for name, error in errors.items() if error}
    result = Linking(table.apply(_as_numbers), tracks, made, doubtful, errors, settings)
    _warn_of_few(result, float(intervals.min()) <= gap, bool(errors))
    if out is not None:
        write_table(out, table)
    if plot is not None:
        _draw(plot, result, detections)
    return result


def _distinct(detections: Detections) -> tuple[Indices, Indices, Sightings]:
    """(the rows to link, in order of time; which of those each row is, or −1; those rows).

    A row repeats another if it has its time and its id, or where it has no id, its place.
    """
    ids = detections.given if detections.keep_given else np.full(len(detections.time), "")
    place = np.where((ids == "")[:, None], detections.position, 0.0)
    code = np.where(ids == "", -1, pd.factorize(ids, sort=True)[0])
    placed = np.flatnonzero(np.isfinite(detections.position[:, 0]))
    keys = np.column_stack([detections.time, code, place])[placed]
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    used, same_as = placed[first], np.full(len(ids), -1)
    same_as[placed] = which.ravel()
    if repeats := len(placed) - len(used):
        detections.notes.append(f"Gave {counted(repeats, 'repeated row')} the track of the first.")
    piece = np.where(code[used] < 0, len(ids) + np.arange(len(used)), code[used])
    radius = None if detections.radius is None else detections.radius[used]
    rows = Sightings(detections.time[used], piece, detections.position[used], radius=radius)
    return used, same_as, rows


def _linked_table(
    detections: Detections, used: Indices, same_as: Indices, found: Association
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The rows with their new columns, and each track's name: its first id, or else a number."""
    ids = detections.given if detections.keep_given else np.full(len(same_as), "")
    pieces = pd.Series(ids[used], dtype=object)
    names = pieces.mask(pieces == "").groupby(found.track).first().to_numpy(object, copy=True)
    taken = set(ids)
    numbers = (str(n) for n in range(1, len(ids) + len(taken) + 1) if str(n) not in taken)
    for track in np.flatnonzero(pd.isna(names)):
        names[track] = next(numbers)
    floe = names[found.track][same_as]
    # A row with no position stays with its id, and so asks ``track`` for an estimate.
    by_id = dict(zip(ids[used], floe[used], strict=True))
    for row in np.flatnonzero(same_as < 0):
        floe[row] = by_id.get(ids[row], ids[row]) if ids[row] else next(numbers)

    def on_rows(seconds: Indices, values: Array) -> Array:
        column = np.full(len(same_as), np.nan)
        column[used[seconds]] = values
        return column

    added = {"floe": floe} | ({"given_floe": detections.given} if detections.given.any() else {})
    added["link_probability"] = on_rows(found.links.second, found.links.probability.round(4))
    if (harmonics := detections.harmonics) is not None and detections.blur is not None:
        first, second = (used[each] for each in steps_of(found.track)[:2])
        blur = np.hypot(detections.blur[first], detections.blur[second])
        elapsed = detections.time[second] - detections.time[first]
        turn, spread = rotation(harmonics[first], harmonics[second], blur, elapsed)
        for name, values in (("rotation_deg", turn), ("rotation_spread_deg", spread)):
            added[name] = on_rows(same_as[second], np.degrees(values).round(2))
    return detections.table.assign(**added), tuple(names)


def _as_numbers(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "O" and column.name not in ("floe", "given_floe"):
        with suppress(ValueError, TypeError):
            return pd.to_numeric(column)
    return column


def _warn_of_few(result: Linking, within_reach: bool, by_shape: bool) -> None:
    if result.summary()["seen_once"] <= 0.8 * len(result.tracks.sightings()):
        return
    remedy = "Check the dates, and that the images show the same ice."
    if not within_reach:
        remedy = "No two images are within max_gap. Give a longer one."
    elif not by_shape:
        remedy += " Columns of size and shape, such as area, help to tell floes apart."
    warn(f"Few detections could be linked. {remedy}")


def _draw(path: PathArg, result: Linking, detections: Detections) -> None:
    from matplotlib.lines import Line2D

    from floe_env.drawing.colours import CONTACT, INK, MUTED, PALETTE
    from floe_env.drawing.figures import save_figure, style
    from floe_env.drawing.maps import marks
    from floe_env.drawing.maps.base import BaseMap
    from floe_env.drawing.maps.content import Content

    summary, made, position = result.summary(), result.links, detections.position
    title = f"{summary['links']:,} links between {summary['detections']:,} detections"
    content = Content.of(result.tracks, 0, None, None, None, title)
    paths, stroke = content.paths, marks.stroke_for(result.tracks.n_floes)
    sure = made.probability >= 0.9
    with style():
        base, handles = BaseMap(content), []
        base.subtitle.set_text(" to ".join(map(content.time_text, content.period)))
        base.add_date_bar()
        if summary.get("given_tracks"):
            marks.lines(base, paths.segments(paths.steps), 4, colors=MUTED, lw=0.6 * stroke)
            handles.append(Line2D([], [], color=MUTED, lw=0.8, label="track as given"))
        by_date = base.date_colours(detections.time[made.second[sure]])
        for height, (links, label, colour, dashes) in enumerate(
            (
                (made.select(sure), "link, 90% or more", by_date, "-"),
                (made.select(~sure), "link, under 90%", PALETTE[1], "-"),
                (result.doubtful, "left open", CONTACT, ":"),
            )
        ):
            ends = np.stack([position[links.first], position[links.second]], axis=1)
            marks.lines(base, ends, 5 + height / 10, colors=colour, lw=stroke, linestyles=dashes)
            shown = colour if height else base.date_colours(np.array(sum(content.period) / 2))
            handles.append(Line2D([], [], color=shown, ls=dashes, label=label))
        linked = np.union1d(made.first, made.second)
        colours = base.date_colours(detections.time[linked])
        marks.dots(base, position[linked], 2.4 * stroke, 5.5, c=colours, lw=0)
        lone = paths.position[paths.firsts[paths.firsts == paths.lasts]]
        marks.dots(base, lone, 3 * stroke, 5.6, fc="none", ec=INK, lw=0.4)
        handles.append(
            Line2D([], [], ls="", marker="o", ms=4, mfc="none", c=INK, label="seen once")
        )
        base.add_legend(handles)
    save_figure(base.figure, path)
