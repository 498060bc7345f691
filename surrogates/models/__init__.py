"""The networks, and the interface that a new one implements."""
