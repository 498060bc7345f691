"""The step-by-step CN in a plane."""
