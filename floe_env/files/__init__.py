"""All reading and writing. ``docs/files.md`` describes the formats.

``tables/`` reads tracks and ``gridded/`` a scenario's forcing, both with the modules here.
"""

from floe_env.runtime.imports import lazy_getattr

_HOMES = {
    "ReadingOptions": ".options",
    "check_tracks_path": ".writing",
    "load_scenario": ".scenarios",
    "match_tracks": ".matching",
    "read_for_scenario": ".tables.reading",
    "read_tracks": ".tables.reading",
    "shipped_scenarios": ".scenarios",
    "stream_tracks": ".writing",
    "write_tracks": ".writing",
}
__all__ = [*_HOMES]
__getattr__ = lazy_getattr(__name__, _HOMES)
