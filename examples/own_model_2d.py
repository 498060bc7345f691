"""Add a 2D model that takes ten solver steps at once: a graph network that conserves momentum.

It learns only the contacts. The scenario's wind and current, the clock and the angles are added
for it. From the command line, with this folder on the Python path:

    floe train --model own_model_2d:ImpulseNetwork --scenario ice.toml --out mine.safetensors
    floe eval --scenario ice.toml --checkpoint mine.safetensors --backend cn --backend rigid
"""

import torch
from torch import nn

import floe_env
import surrogates


class ImpulseNetwork(surrogates.Model):
    dimensions = 2
    stride = 10

    def __init__(self, scenario, settings):
        super().__init__(scenario, settings)
        hidden = [nn.Linear(5, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU()]
        self.layers = nn.Sequential(*hidden, nn.Linear(32, 3)).double()
        self.constant("radii", scenario.radii)  # geometry: not saved, so any pack can be run
        self.constant("mobility", 1 / scenario.masses)
        self.register_buffer("speed", torch.ones(()).double())  # saved with the weights

    def recipe(self):
        return surrogates.Recipe(
            steps=300, batch_size=8, learning_rate=0.01, blocks=3, validations=2
        )

    def calibrate(self, examples):
        self.speed.copy_(examples["velocity"].std())

    def step(self, state):
        duration = self.stride * self.scenario.dt
        travel = self.speed * duration
        graph = surrogates.neighbour_graph(self.scenario, state.position, margin=travel)
        own, other = graph.at_receiver, graph.at_sender  # a wall sends zeros
        normal, tangent = graph.normal, graph.normal.flip(1) * graph.normal.new_tensor([-1, 1])
        relative, rim = own(state.velocity) - other(state.velocity), state.spin * self.radii
        closing = (relative * normal).sum(1) / self.speed
        slip = ((relative * tangent).sum(1) + own(rim) + other(rim)) / self.speed
        # Both ends of a contact see the same inputs, so their impulses are equal and opposite.
        size = (own(self.radii) + other(self.radii)).log() - self.radii.new_tensor(1e3).log()
        inputs = torch.stack([graph.gap / travel, closing, slip.abs(), size, graph.wall], dim=1)
        share = own(self.mobility) / (own(self.mobility) + other(self.mobility))
        push, early, grip = (self.layers(5 * inputs) * (share * self.speed / 20)[:, None]).unbind(1)
        friction = grip * slip.tanh()
        change = graph.sum(push[:, None] * normal + friction[:, None] * tangent)
        mean = state.velocity + graph.sum(early[:, None] * normal)
        spin = state.spin + 2 * graph.sum(friction) / self.radii
        return surrogates.TensorState(
            state.position + mean * duration, state.velocity + change, spin
        )


if __name__ == "__main__":
    pack = {"n_floes": 30, "length": 5e3, "width": 5e3, "radius_range": (250.0, 800.0)}
    eddies = {"eddy_speed": 0.1, "eddy_size": 2.5e3}
    ice = floe_env.load_scenario("marginal-ice-zone", current=eddies, **pack)
    surrogates.train(ice, model=ImpulseNetwork, out="mine.safetensors")
    models = {"checkpoint": "mine.safetensors", "backend": ["cn", "rigid"]}
    print(surrogates.evaluate(ice, **models, runs=4, steps=360).tables()[0].markdown())
