"""Differentiate through a collision: find the speed at which one floe sends another to a mark."""

import torch

import surrogates

network = surrogates.load_network(scenario={"n_floes": 2, "length": 20.0})  # the shipped cn
position = torch.tensor([[5.0, 7.005]])
speed, target = torch.tensor(100.0, requires_grad=True), 9.0

for _ in range(4):
    velocity = speed * torch.tensor([[1.0, 0.0]])
    reached = network(surrogates.TensorState(position, velocity), 120).position[0, 1]
    print(f"A speed of {speed:.2f} sends the second floe to {reached:.4f}")
    (slope,) = torch.autograd.grad(reached, speed)
    speed = (speed + (target - reached) / slope).detach().requires_grad_()  # Newton's method
