"""Cross the pack with no training: try courses in a batch, and take the best (random shooting)."""

import gymnasium as gym
import numpy as np

import floe_env  # noqa: F401

PLANS, HORIZON = 16, 6
options = {"concentration": 0.3, "backend": "cn"}
env = gym.make("FloeCrossing-v0", **options)
model = gym.make_vec("FloeCrossing-v0", PLANS, autoreset_mode="Disabled", **options)
rng = np.random.default_rng(0)


def plan():
    """The thrust that earns most if it is held, among some random ones."""
    courses = rng.uniform(-1.2, 1.2, PLANS)
    thrusts = np.column_stack([np.cos(courses), np.sin(courses)])
    model.restore(env.unwrapped.snapshot())
    returns = sum(model.step(thrusts)[1] for _ in range(HORIZON))
    return thrusts[returns.argmax()]


for name, controller in {"straight": lambda: [1.0, 0.0], "planned": plan}.items():
    env.reset(seed=0)
    total, done = 0.0, False
    while not done:
        _, reward, terminated, truncated, info = env.step(controller())
        total, done = total + reward, terminated or truncated
    print(f"{name}: {info['time']:.0f} s, {info['work'] / 1e6:.1f} MJ lost, return {total:.1f}")
