"""Training the long-step network in a plane: its examples, its loss and its optimiser."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from torch import Tensor

from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.trajectory import Trajectory
from surrogates.data.clusters import TOUCHING
from surrogates.engines.long.blow_features import FAINT
from surrogates.models.base import Examples
from surrogates.models.long.blows import BlowNetwork, Blows, ContactGraph, speeds_after
from surrogates.models.long.rows import Rows

# An example is one run, padded to so many rows and links. The few with more are dropped.
_ROWS, _LINKS = 36, 128
# How much of an error still counts once the sweeps would hide it, so that it has a slope.
_LEAK = 0.1
# Slip is shared between moving and turning, so an error in it moves a floe less.
_SLIP_WEIGHT = 0.5
# The loss is the relative error of a cluster, and its square below this.
_SMALL_ERROR = 3e-3


def blows_in(tracks: Trajectory) -> tuple[Blows, Tensor, Tensor]:
    """The blows in runs of ``struck_clusters``, and each row's run and speeds after them."""
    scenario = cast(Scenario2D, tracks.scenario)
    first, last = tracks.states(0), tracks.states(-1)
    runs, floes = first.position.shape[:2]
    apart = first.position[:, None] - first.position[:, :, None]
    distance = np.linalg.norm(apart, axis=3)
    gap = distance - scenario.radii - scenario.radii[:, None]
    run, i, j = np.nonzero(np.triu(gap < TOUCHING, 1))
    normal = apart[run, i, j] / distance[run, i, j, None]
    arms = np.stack([scenario.radii[i], -scenario.radii[j]], axis=1)[..., None] * normal[:, None]
    ends = 1 + floes * run[:, None] + np.column_stack([i, j])

    def listed(values: NDArray[Any]) -> Tensor:
        bodies = np.broadcast_to(values, (runs, floes, 3)).reshape(-1, 3)
        return torch.tensor(np.vstack([np.zeros(3), bodies]))

    mobility = listed(1 / np.column_stack([scenario.masses, scenario.masses, scenario.inertias]))
    rows = Rows.of(torch.tensor(ends), torch.tensor(normal), torch.tensor(arms), mobility)
    before, after = (
        rows.relative(listed(np.dstack([each.velocity, cast(Any, each.spin)])))
        for each in (first, last)
    )
    touches = sparse.coo_array((np.ones(len(run)), tuple(ends.T)), shape=(len(mobility),) * 2)
    cluster = connected_components(touches)[1][ends[:, 0]]
    cluster = torch.tensor(np.unique(cluster, return_inverse=True)[1])
    # A ring of floes can jam so that nothing closes.
    fastest = torch.zeros_like(before[:, 0]).scatter_reduce(0, cluster, before[:, 0], "amax")
    struck = fastest[cluster] > 0.05 * scenario.speed[1]
    same = torch.ones_like(fastest[struck])
    material = scenario.restitution * same, scenario.friction * same
    cluster = cluster[struck].unique(return_inverse=True)[1]
    blows = Blows(rows.select(struck), cluster, before[struck], *material, np.inf)
    return blows, torch.tensor(run)[struck], after[struck] / blows.unit


def true_impulses(blows: Blows, after: Tensor) -> Tensor:
    """(rows, 2) the least impulses that lead to ``after``, in the units of ``blows``."""
    rows, root = blows.rows, blows.masses.sqrt()
    entries = rows.jacobian * rows.mobility[:, None].sqrt() * root[:, :, None, None]
    row, axis, end, part = np.indices(entries.shape).reshape(4, -1)
    columns = 3 * rows.ends.numpy()[row, end] + part
    jacobian = sparse.csr_array((entries.flatten().numpy(), (2 * row + axis, columns)))
    delassus = jacobian @ jacobian.T + 1e-7 * sparse.eye_array(root.numel())
    change = ((blows.before - after) * root).flatten().numpy()
    return torch.tensor(spsolve(delassus.tocsc(), change)).reshape(-1, 2) * root


def blow_examples(tracks: Trajectory) -> dict[str, NDArray[Any]]:
    """One example for each run. A row or a link that is only padding has the number −1."""
    blows, run, after = blows_in(tracks)
    pushes = true_impulses(blows, after) / blows.masses
    limit = blows.friction * pushes[:, 0].relu() * blows.masses[:, 0] / blows.masses[:, 1]
    given = blows.before[:, 0], blows.scale, blows.coupled, blows.restitution, blows.friction
    first_row = torch.searchsorted(run, run)
    links = blows.graph.links[blows.graph.links[:, 0].argsort(stable=True)]
    link_inputs = blows.graph.link_inputs[blows.graph.links[:, 0].argsort(stable=True)]
    link_run, runs = run[links[:, 0]], len(tracks.position)
    kept = (run.bincount(minlength=runs) <= _ROWS) & (link_run.bincount(minlength=runs) <= _LINKS)

    def padded(values: Tensor, owner: Tensor, size: int) -> NDArray[Any]:
        place = (torch.arange(len(owner)) - torch.searchsorted(owner, owner)).clamp(max=size - 1)
        table = values.new_full((runs, size, *values.shape[1:]), -1)
        table[owner, place] = values
        return table[kept].to(torch.float32 if values.is_floating_point() else torch.int8).numpy()

    return {
        "cluster": padded(blows.cluster - blows.cluster[first_row], run, _ROWS),
        "row_inputs": padded(blows.graph.row_inputs, run, _ROWS),
        "given": padded(torch.stack(given, dim=1), run, _ROWS),
        "outcome": padded(torch.column_stack([after, pushes, limit]), run, _ROWS),
        "links": padded(links - first_row[links], link_run, _LINKS),
        "link_inputs": padded(link_inputs, link_run, _LINKS),
    }


def blow_errors(network: BlowNetwork | None, batch: Examples) -> Tensor:
    """Each cluster's error in the impulses that a visit of the sweeps would make of the targets.

    It is relative to the cluster's own speeds, so gentle and violent blows count alike. With no
    network, the targets are those of the textbook law.
    """
    real, linked = batch["cluster"] >= 0, batch["links"][..., 0] >= 0
    counts = real.sum(dim=1)
    starts = counts.cumsum(0) - counts
    links = (batch["links"] + starts[:, None, None])[linked]
    graph = ContactGraph(batch["row_inputs"][real], batch["link_inputs"][linked], links)
    given = batch["given"][real].T
    said = torch.zeros_like(given[:2].T) if network is None else network(graph)
    closing, slip = speeds_after(said, *given)
    true_closing, true_slip, push, rub, limit = batch["outcome"][real].T

    def through_limits(wanted: Tensor, true: Tensor, low: Tensor, high: Tensor) -> Tensor:
        error = wanted.clamp(low, high) - true
        return error + _LEAK * (wanted - true - error) * (error.abs() > 1e-3 * given[1])

    rub = rub.clamp(-limit, limit)
    normal = through_limits(push + true_closing - closing, push.relu(), 0 * push, push + torch.inf)
    tangential = _SLIP_WEIGHT * through_limits(rub + true_slip - slip, rub, -limit, limit)
    cluster = (batch["cluster"] + starts[:, None])[real]
    stirred = given[1] + FAINT
    squares, sizes = (
        torch.zeros_like(normal).index_add(0, cluster, values)
        for values in ((normal.square() + tangential.square()) / stirred, stirred)
    )
    return (squares[sizes > 0] / sizes[sizes > 0] + _SMALL_ERROR**2).sqrt()


class Soap(torch.optim.Optimizer):
    """Adam in the eigenvectors of each weight matrix's gradients (SOAP; Vyas et al., 2024)."""

    _MOMENTUM, _MEMORY, _REFRESH = 0.95, 0.99, 20

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for weight in group["params"]:
            if weight.grad is not None:
                gradient = weight.grad.reshape(len(weight), -1)
                direction = self._direction(gradient, self.state[weight])
                weight.sub_(direction.view_as(weight), alpha=group["lr"])

    def _direction(self, gradient: Tensor, state: dict[str, Tensor]) -> Tensor:
        grams = {"left": gradient @ gradient.T, "right": gradient.T @ gradient}
        if not state:
            state.update(grams, step=torch.zeros(()), mean=0 * gradient, square=0 * gradient)
        steps = int(state["step"].add_(1))
        for side, gram in grams.items():
            state[side].lerp_(gram, 1 - self._MEMORY)
            if steps % self._REFRESH == 1:
                state[f"{side}_axes"] = torch.linalg.eigh(state[side].double())[1].to(gradient)
        left, right = state["left_axes"], state["right_axes"]
        mean = state["mean"].lerp_(gradient, 1 - self._MOMENTUM)
        square = state["square"].lerp_((left.T @ gradient @ right).square(), 1 - self._MEMORY)
        spread = (square / (1 - self._MEMORY**steps)).sqrt_().add_(1e-9)
        return left @ (left.T @ mean @ right / spread) @ right.T / (1 - self._MOMENTUM**steps)
