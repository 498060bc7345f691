"""The long-step CN."""
