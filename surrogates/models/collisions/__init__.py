"""Learning from collisions that are too short or too noisy to look inside."""
