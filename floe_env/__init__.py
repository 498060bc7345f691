"""Colliding sea-ice floes as Gymnasium environments."""
