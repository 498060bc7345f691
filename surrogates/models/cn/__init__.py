"""The step-by-step CN in torch."""
