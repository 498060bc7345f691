"""Twin experiments, users' observations, the baselines and the paper's grid."""
