"""The job behind ``floe rollout``: from a start to files and pictures."""
