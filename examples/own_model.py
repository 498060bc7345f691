"""Add a model without editing the package: a small network from each edge's gap to its push.

From the command line, with this folder on the Python path:

    floe train --model own_model:GapNetwork --out gap.safetensors
    floe eval --backend learned --checkpoint gap.safetensors --runs 8 --steps 1000
"""

import gymnasium as gym
import torch
from torch import nn

import surrogates


class GapSettings(surrogates.Settings):
    width: int = 16


class GapNetwork(surrogates.Model):
    """Enough for equal, undamped floes, whose push depends on the overlap alone."""

    settings_type = GapSettings

    def __init__(self, scenario, settings):
        super().__init__(scenario, settings)
        width = settings.width
        self.layers = nn.Sequential(nn.Linear(1, width), nn.SiLU(), nn.Linear(width, 1)).double()
        self.constant("reach", scenario.reach)  # geometry: not saved, so any pack can be run
        self.register_buffer("scales", torch.ones(2).double())  # saved with the weights

    def recipe(self):
        return surrogates.Recipe(steps=400, learning_rate=0.03, blocks=2, validation_blocks=1)

    def examples(self, tracks, rng):
        overlap = -tracks.scenario.gaps(tracks.position[:, :-1])
        change = tracks.velocity[:, 1:] - tracks.velocity[:, :-1]
        pushed_from_left = (overlap[..., :-1] > 0) & (overlap[..., 1:] <= 0)
        return {"overlap": overlap[..., :-1][pushed_from_left], "push": change[pushed_from_left]}

    def calibrate(self, examples):
        self.scales.copy_(torch.stack([examples["overlap"].max(), examples["push"].max()]))

    def push(self, overlap):
        depth = overlap.clamp(min=0) / self.scales[0]
        return self.scales[1] * depth * self.layers(depth[..., None])[..., 0]

    def loss(self, batch):
        return ((self.push(batch["overlap"]) - batch["push"]) / self.scales[1]).square().mean()

    def step(self, state):
        left_wall = torch.zeros_like(state.position[:, :1])
        distance = state.position.diff(prepend=left_wall, append=left_wall + self.scenario.length)
        velocity = state.velocity - self.push(self.reach - distance).diff()
        return surrogates.TensorState(state.position + velocity * self.scenario.dt, velocity)


if __name__ == "__main__":
    report = surrogates.train(model=GapNetwork, out="gap.safetensors")
    print(f"Validation loss: {report.summary()['validation_loss']:.2g}")

    ends = []
    for options in ({"backend": "dem"}, {"backend": "learned", "checkpoint": "gap.safetensors"}):
        env = gym.make("floe_env:FloeCollision1D-v0", n_floes=30, substeps=500, **options)
        env.reset(seed=0)
        env.step(0 * env.action_space.sample())
        ends.append(env.unwrapped.state.position)
    print(f"30 floes after 500 steps: at most {abs(ends[1] - ends[0]).max():.2g} from the DEM")
