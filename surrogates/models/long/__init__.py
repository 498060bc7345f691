"""The long-step CN in torch."""
