"""Finding and measuring the collisions in tracks, for learning and for estimation alike."""
