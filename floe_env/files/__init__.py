"""Reading and writing tracks and scenarios. ``docs/files.md`` describes the formats."""

from floe_env.files.matching import match_tracks
from floe_env.files.options import ReadingOptions
from floe_env.files.reading import read_for_scenario, read_tracks
from floe_env.files.scenarios import load_scenario, shipped_scenarios
from floe_env.files.writing import check_tracks_path, stream_tracks, write_tracks

__all__ = [
    "ReadingOptions",
    "check_tracks_path",
    "load_scenario",
    "match_tracks",
    "read_for_scenario",
    "read_tracks",
    "shipped_scenarios",
    "stream_tracks",
    "write_tracks",
]
