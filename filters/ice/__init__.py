"""A released path. The code is in ``filters.drift``."""
