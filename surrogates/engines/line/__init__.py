"""The step-by-step CN on a line."""
