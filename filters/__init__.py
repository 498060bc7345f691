"""Ensemble Kalman filters for floes. ``docs/assimilation.md`` is the manual."""

from typing import TYPE_CHECKING

from floe_env.runtime.imports import lazy_getattr

if TYPE_CHECKING:
    from filters.assimilation import assimilate
    from filters.drift.linking import link
    from filters.drift.tracking import track
    from filters.ensemble.adapter import FilterpyModel
    from filters.ensemble.filter import EnsembleFilter
    from filters.ensemble.localisation import Taper, gaspari_cohn
    from filters.ensemble.schemes import enkf, etkf
    from filters.paper.grid import paper_grid
    from filters.paper.report import Grid
    from filters.reporting.report import Assimilation

__all__ = [
    "Assimilation",
    "EnsembleFilter",
    "FilterpyModel",
    "Grid",
    "Taper",
    "assimilate",
    "enkf",
    "etkf",
    "gaspari_cohn",
    "link",
    "paper_grid",
    "track",
]

_HOMES = {
    "Assimilation": ".reporting.report",
    "EnsembleFilter": ".ensemble.filter",
    "FilterpyModel": ".ensemble.adapter",
    "Grid": ".paper.report",
    "Taper": ".ensemble.localisation",
    "assimilate": ".assimilation",
    "enkf": ".ensemble.schemes",
    "etkf": ".ensemble.schemes",
    "gaspari_cohn": ".ensemble.localisation",
    "link": ".drift.linking",
    "paper_grid": ".paper.grid",
    "track": ".drift.tracking",
}
if not TYPE_CHECKING:
    __getattr__ = lazy_getattr(__name__, _HOMES)
