"""Twin experiments, users' observations and the baselines."""
