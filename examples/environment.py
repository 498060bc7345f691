"""Step one environment, then a native batch, with a controller that brakes every floe."""

import gymnasium as gym
import numpy as np

import floe_env  # noqa: F401  (registers the ids)

FULL_PUSH = 4.0  # max_acceleration · substeps · dt

env = gym.make("FloeCollision1D-v0", backend="cn")
env.reset(seed=0)
total, truncated = 0.0, False
while not truncated:
    action = np.clip(-env.unwrapped.state.velocity / FULL_PUSH, -1, 1)
    observation, reward, terminated, truncated, info = env.step(action)
    total += reward
print(f"One pack of 10 floes: return {total:.1f}")

envs = gym.make_vec("FloeCollision1D-v0", num_envs=100, n_floes=30, length=200.0)
envs.reset(seed=0)
totals = np.zeros(envs.num_envs)
for _ in range(100):
    totals += envs.step(np.clip(-envs.unwrapped.state.velocity / FULL_PUSH, -1, 1))[1]
print(f"100 packs of 30 floes: mean return {totals.mean():.1f}")
