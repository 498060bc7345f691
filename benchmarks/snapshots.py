"""A snapshot and a restore together, over one default step of the same environment."""

import gymnasium as gym
import numpy as np
from timing import show, side_by_side

import floe_env  # noqa: F401
from floe_env.report import Table

REPEATS = 20


def ratio(name, runs):
    options = {"max_episode_steps": -1}
    env = gym.make_vec(name, runs, **options) if runs > 1 else gym.make(name, **options)
    env.reset(seed=0)
    core, action = env.unwrapped, np.zeros(env.action_space.shape, np.float32)
    both, step = side_by_side(
        lambda: [core.restore(core.snapshot()) for _ in range(REPEATS)],
        lambda: [env.step(action) for _ in range(REPEATS)],
        budget=0.3,
    )
    return f"{both / step:.2g}"


if __name__ == "__main__":
    names = ("FloeCollision1D-v0", "FloeCollision2D-v0", "FloeCrossing-v0")
    rows = [[name, ratio(name, 1), ratio(name, 16)] for name in names]
    show(Table("Snapshot and restore, over a step", ("environment", "single", "16 runs"), rows))
