"""Track four floes with filterpy's own EnKF and UKF, which use the environment as ``fx``."""

import gymnasium as gym
import numpy as np
from filterpy.kalman import EnsembleKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from filters import FilterpyModel

FLOES, NOISE, INTERVAL = 4, 0.3, 0.01

model = FilterpyModel(gym.make("FloeCollision1D-v0", n_floes=FLOES))
world = gym.make("FloeCollision1D-v0", n_floes=FLOES)
world.reset(seed=0)
start = model.vector(world.unwrapped.state)
doubt = np.diag([NOISE**2] * FLOES + [20.0**2] * FLOES)

np.random.seed(0)  # noqa: NPY002  (filterpy draws from NumPy's global generator)
ensemble = EnsembleKalmanFilter(start, doubt, model.dim_z, INTERVAL, 50, model.hx, model.fx)
points = MerweScaledSigmaPoints(model.dim_x, alpha=1.0, beta=2.0, kappa=0.0)
unscented = UnscentedKalmanFilter(model.dim_x, model.dim_z, INTERVAL, model.hx, model.fx, points)
unscented.x, unscented.P = start.copy(), doubt.copy()
kalmans = {"EnKF": ensemble, "UKF": unscented}
for kalman in kalmans.values():
    kalman.R = NOISE**2 * np.eye(FLOES)
    kalman.Q = np.diag([1e-4] * FLOES + [3.0**2] * FLOES)

rng = np.random.default_rng(0)
errors = {name: [] for name in kalmans}
for _ in range(100):
    world.step(np.zeros(FLOES))
    truth = world.unwrapped.state.position
    seen = truth + NOISE * rng.standard_normal(FLOES)
    for name, kalman in kalmans.items():
        kalman.predict()
        kalman.update(seen)
        errors[name].append(np.sqrt(np.mean((model.state(kalman.x).position - truth) ** 2)))
for name, values in errors.items():
    print(f"{name}: analysis RMSE {np.mean(values):.2f}, from observations with noise {NOISE}")
