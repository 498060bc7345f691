"""Estimating the scenario's parameters from the sightings."""
