"""The flow that carries the floes, as a Gaussian process that their sightings tell of."""
