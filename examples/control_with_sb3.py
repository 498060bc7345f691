"""Train Stable-Baselines3's PPO yourself on the native batch of CN runs, and try it on the DEM.

Two floes and a short run keep this to seconds. ``floe control`` does the full task.
"""

from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

from floe_env.envs import FloeVecEnv

training = FloeVecEnv(num_envs=16, n_floes=2, backend="cn")
model = PPO(
    "MlpPolicy", training, n_steps=128, batch_size=256, gamma=0.95, learning_rate=1e-3, seed=0
)
model.learn(10_000)

testing = VecMonitor(FloeVecEnv(num_envs=16, n_floes=2, backend="dem"))
testing.seed(1000)
mean, _ = evaluate_policy(model, testing, n_eval_episodes=16)
print(f"Return on the DEM: {mean:.1f} (doing nothing gives about -100)")
