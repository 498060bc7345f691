"""Learned backends: training, checkpoints, evaluation, and the paper's experiments."""

from typing import TYPE_CHECKING

from floe_env.runtime.imports import lazy_getattr

if TYPE_CHECKING:
    from surrogates.checkpoint import Checkpoint, load_checkpoint
    from surrogates.data.datasets import dataset
    from surrogates.evaluation.law_plot import plot_contact_law
    from surrogates.evaluation.run import evaluate
    from surrogates.models.base import Block, Model, TensorState
    from surrogates.models.graph import Graph, neighbour_graph
    from surrogates.models.network import load_network
    from surrogates.paper.run import reproduce
    from surrogates.registry import MODEL_NAMES
    from surrogates.settings import Recipe, Settings
    from surrogates.training.report import plot_history
    from surrogates.training.run import train

# Each name is imported on first use, because most of them load torch.
_HOMES = {
    "MODEL_NAMES": ".registry",
    "Block": ".models.base",
    "Checkpoint": ".checkpoint",
    "Graph": ".models.graph",
    "Model": ".models.base",
    "Recipe": ".settings",
    "Settings": ".settings",
    "TensorState": ".models.base",
    "dataset": ".data.datasets",
    "evaluate": ".evaluation.run",
    "load_checkpoint": ".checkpoint",
    "load_network": ".models.network",
    "neighbour_graph": ".models.graph",
    "plot_contact_law": ".evaluation.law_plot",
    "plot_history": ".training.report",
    "reproduce": ".paper.run",
    "train": ".training.run",
}
__all__ = [
    "MODEL_NAMES",
    "Block",
    "Checkpoint",
    "Graph",
    "Model",
    "Recipe",
    "Settings",
    "TensorState",
    "dataset",
    "evaluate",
    "load_checkpoint",
    "load_network",
    "neighbour_graph",
    "plot_contact_law",
    "plot_history",
    "reproduce",
    "train",
]
if not TYPE_CHECKING:
    __getattr__ = lazy_getattr(__name__, _HOMES)
