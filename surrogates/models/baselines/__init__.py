"""The dense models that the paper compares."""
