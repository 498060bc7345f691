"""A law that was learned from measured collisions."""
