"""An inverse problem: find the start velocities of ten floes from ten frames of their tracks."""

import numpy as np
import torch

import floe_env
import surrogates

# With a long_step the network has true gradients. The tracks come from a finely stepped DEM.
scenario = floe_env.Scenario(long_step=2e-3)
dem = floe_env.make_backend("dem", scenario.replace(dt=scenario.dt / 30))
start = floe_env.random_starts(scenario, 1, seed=0)
tracks = [torch.tensor(dem.advance(start, 30 * 100 * frame).position) for frame in range(1, 11)]

network = surrogates.load_network(scenario=scenario).requires_grad_(False)
guess = start.velocity + np.random.default_rng(0).normal(0, 5, start.velocity.shape)
velocity = torch.tensor(guess, requires_grad=True)
optimiser = torch.optim.LBFGS([velocity], max_iter=25, line_search_fn="strong_wolfe")


def misfit():
    optimiser.zero_grad()
    state, total = surrogates.TensorState(torch.tensor(start.position), velocity), 0.0
    for seen in tracks:
        state = network(state, 100)
        total = total + (state.position - seen).square().sum()
    total.backward()
    return total


optimiser.step(misfit)
for name, found in (("guessed", guess), ("found", velocity.detach().numpy())):
    print(f"The velocities {name} are off by {np.sqrt(np.mean((found - start.velocity) ** 2)):.2g}")
