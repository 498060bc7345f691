from surrogates.engines.long.plane import LongStepCN  # noqa: F401  # forward
