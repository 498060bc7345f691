"""The paper's grid of twin experiments, beside its published figures."""
