"""Moved."""

from surrogates.models.network import TorchBackend, load_network  # noqa: F401  # forward
