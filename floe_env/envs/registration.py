"""The Gymnasium ids."""

import gymnasium as gym

EPISODE_STEPS = 100
IDS = {1: "FloeCollision1D-v0", 2: "FloeCollision2D-v0"}


def register() -> None:
    """Add the ids to Gymnasium's registry. Calling it again changes nothing."""
    for dimensions, name in IDS.items():
        if name not in gym.registry:
            gym.register(
                name,
                entry_point="floe_env.envs.single:FloeEnv",
                vector_entry_point="floe_env.envs.vector:FloeVectorEnv",
                max_episode_steps=EPISODE_STEPS,
                kwargs={"dimensions": dimensions},
            )
