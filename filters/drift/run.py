from filters.drift.tracking import track as assimilate_ice  # noqa: F401  # forward
