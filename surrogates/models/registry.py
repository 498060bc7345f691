"""Moved."""

from surrogates.models.network import build_model  # noqa: F401  # forward
from surrogates.registry import MODEL_NAMES  # noqa: F401  # forward
