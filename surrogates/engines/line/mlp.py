from surrogates.engines.mlp import pack_mlp, run_mlp, scratch  # noqa: F401  # forward
