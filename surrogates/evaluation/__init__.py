"""Scoring a backend against the DEM or a user's tracks, and drawing what it has learned."""

from typing import TYPE_CHECKING

from floe_env.runtime.imports import lazy_getattr

if TYPE_CHECKING:
    from surrogates.evaluation.law_plot import plot_contact_law
    from surrogates.evaluation.report import Evaluation
    from surrogates.evaluation.run import evaluate

__all__ = ["Evaluation", "evaluate", "plot_contact_law"]
__getattr__ = lazy_getattr(
    __name__, {"Evaluation": ".report", "evaluate": ".run", "plot_contact_law": ".law_plot"}
)
