"""Optimise a sequence of pushes: steer one floe so that it knocks another to a mark."""

import torch

import floe_env
import surrogates

scenario = floe_env.Scenario2D(
    radius=[1.0, 1.2],
    length=12.0,
    density=900.0,
    youngs_modulus=1e9,
    restitution=0.6,
    friction=0.3,
    speed=(0.0, 2.0),
    dt=1e-4,
    long_step=0.5,
)
network = surrogates.load_network(scenario=scenario)  # the shipped long-step network
position, mark = torch.tensor([[[2.0, 5.0], [6.0, 5.5]]]), torch.tensor([8.0, 7.5])
BETWEEN, FIRST = 10_000, torch.tensor([[1.0], [0.0]])  # a push a second, on the first floe

# Each push is a change of velocity. The guess must make the floes meet, or no gradient leads on.
pushes = torch.tensor([[0.5, 0.0]] * 3 + [[0.0, 0.0]] * 2, requires_grad=True)
optimiser = torch.optim.LBFGS([pushes], max_iter=10, line_search_fn="strong_wolfe")


def cost() -> torch.Tensor:
    state = surrogates.TensorState(position, torch.zeros(1, 2, 2))
    for push in pushes:
        state = network(state._replace(velocity=state.velocity + FIRST * push), BETWEEN)
    total = (state.position[0, 1] - mark).square().sum() + 0.005 * pushes.square().sum()
    optimiser.zero_grad()
    total.backward()
    return total


def miss_in_the_dem() -> float:
    dem = floe_env.make_backend("dem", scenario)
    state = floe_env.State(position.numpy(), torch.zeros(1, 2, 2).numpy())
    for push in pushes.detach():
        state.velocity += (FIRST * push).numpy()
        state = dem.advance(state, BETWEEN)
    return float((torch.tensor(state.position[0, 1]) - mark).norm())


print(f"In the DEM, the guess misses the mark by {miss_in_the_dem():.2f} m")
optimiser.step(cost)
print(f"The optimised pushes miss it by {miss_in_the_dem():.2f} m:\n{pushes.detach().numpy()}")
