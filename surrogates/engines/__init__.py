"""Trained networks in compiled code. None of them needs torch."""
