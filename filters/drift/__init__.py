"""Real ice: a Gaussian process of the drift, for floes that each come and go at their own times."""
