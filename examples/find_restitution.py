"""Find the restitution of floes from their tracks, by gradient descent through the network."""

import torch

import floe_env
import surrogates

scenario = floe_env.Scenario(long_step=2e-3)
dem = floe_env.make_backend("dem", scenario.replace(restitution=0.7, dt=scenario.dt / 30))
start = floe_env.random_starts(scenario, 4, seed=0)
tracks = [torch.tensor(dem.advance(start, 30 * 100 * frame).position) for frame in range(1, 6)]

network = surrogates.load_network(scenario=scenario).requires_grad_(False)
restitution = torch.tensor(0.85, dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.Rprop([restitution], lr=0.02)

for step in range(21):
    state = surrogates.TensorState(torch.tensor(start.position), torch.tensor(start.velocity))
    misfit = 0.0
    for seen in tracks:
        state = network(state, 100, restitution=restitution.clamp(0.01, 1))
        misfit = misfit + (state.position - seen).square().mean()
    if step % 5 == 0:
        print(f"Step {step}: a restitution of {restitution:.4f} has a misfit of {misfit:.2g}")
    optimiser.zero_grad()
    misfit.backward()
    optimiser.step()
