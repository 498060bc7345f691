"""Users' tracks as something to learn from."""
