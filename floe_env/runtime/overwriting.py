from floe_env.files.overwriting import inputs_spared, sparing_inputs  # noqa: F401  # forward
