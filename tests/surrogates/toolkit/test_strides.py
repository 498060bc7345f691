"""Users' models and the baselines with a stride and in a plane, and the graph that they share."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import surrogates
from floe_env import (
    FloeError,
    State,
    Trajectory,
    load_scenario,
    make_backend,
    random_starts,
    simulate,
)
from surrogates import Checkpoint, TensorState
from surrogates.data.tracks import every_nth
from surrogates.models.base import without_forcing
from surrogates.models.graph import neighbour_graph
from surrogates.models.network import TorchBackend, build_model

BOX = {"n_floes": 4, "length": 6.0, "width": 6.0, "radius": [0.6, 0.8, 0.9, 1.0]}
SEA = {"n_floes": 2, "length": 4e4, "width": 4e4, "radius": 200.0, "density": 910.0, "dt": 1.0}
SEA |= {"youngs_modulus": 1e4, "speed": (0.0, 0.1), "current": (0.3, 0.1), "wind": (0.0, 10.0)}
SEA |= {"coriolis": 1.4e-4}
AT_SEA = State(np.array([[[1e4, 1e4], [2e4, 2e4]]]), np.zeros((1, 2, 2)), np.full((1, 2), 1e-4))


class FreeFlight(surrogates.Model):
    dimensions = 2

    def __init__(self, scenario, settings):
        super().__init__(scenario, settings)
        self.unused = torch.nn.Parameter(torch.zeros(()))

    def step(self, state):
        moved = state.position + state.velocity * self.stride * self.scenario.dt
        return TensorState(moved, state.velocity + 0 * self.unused)


@pytest.fixture
def free_flight(monkeypatch):
    monkeypatch.setattr("surrogates.models.network._import_model", lambda name: FreeFlight)

    def backend(scenario, stride, **fields):
        weights = {"unused": np.zeros((), np.float32)}
        made = Checkpoint("own:FreeFlight", {}, weights, scenario, version=2, stride=stride)
        return TorchBackend(scenario, replace(made, **fields))

    return backend


@pytest.mark.parametrize(("stride", "drag", "metres"), [(1, 8e-3, 1e-9), (10, 1e-4, 0.03)])
def test_a_users_model_gets_the_forcing_the_clock_and_the_angles(free_flight, stride, drag, metres):
    sea = load_scenario(SEA)
    start = sea.check_batch(AT_SEA).with_parameters(water_drag=[drag])
    ours, true = (
        b.advance(start, 300) for b in (free_flight(sea, stride), make_backend("dem", sea))
    )
    assert np.abs(true.position - start.position).max() > 5
    np.testing.assert_allclose(ours.position, true.position, rtol=0, atol=metres)
    np.testing.assert_allclose(ours.angle, true.angle, rtol=0.01)
    assert ours.time == pytest.approx([300.0])


def test_released_weights_that_learned_the_forcing_do_not_get_it_twice(free_flight):
    sea = load_scenario(SEA)
    backend = free_flight(sea, 1, version=1, training={"steps": 1})
    np.testing.assert_array_equal(backend.advance(AT_SEA, 5).position, AT_SEA.position)


def test_floes_leave_a_users_model_through_open_edges(free_flight):
    box = load_scenario(BOX, n_floes=2, radius=0.5, edges="open")
    start = State(np.array([[[5.9, 1.0], [3.0, 4.0]]]), np.full((1, 2, 2), 50.0))
    end = free_flight(box, 10).advance(start, 100)
    assert np.isnan(end.position[0, 0]).all()
    np.testing.assert_allclose(end.position[0, 1], [3.5, 4.5])


def test_examples_hold_no_forcing_so_that_a_model_does_not_learn_it_too():
    sea = load_scenario(SEA)
    tracks = simulate("dem", sea, AT_SEA, 100, every=10)
    model = build_model("gns", sea, {"history": 3}, stride=10)
    found = model.examples(without_forcing(model, tracks), np.random.default_rng(0))
    forced = np.abs(np.diff(tracks.velocity, axis=1)).max()
    assert len(found["position"]) == 8
    flown = (found["next_position"] - found["position"]) / 10
    for change in (
        found["next_velocity"] - found["velocity"],
        flown - found["velocity"],
        found["memory"],
    ):
        assert np.abs(change).max() < 0.03 * forced


def test_a_stride_is_stored_and_other_counts_of_steps_are_refused(free_flight, tmp_path):
    box = load_scenario(BOX)
    with pytest.raises(FloeError, match="multiples of 10"):
        free_flight(box, 10).advance(random_starts(box, 1, 0), 15)
    out = tmp_path / "a.safetensors"
    options = {"steps": 2, "recipe": {"blocks": 1, "validation_blocks": 1}, "out": out}
    surrogates.train(box, model=FreeFlight, stride=25, **options)
    assert surrogates.load_network(out).stride == 25
    assert surrogates.evaluate(checkpoint=out, runs=1, steps=50).summary()["stride"] == 25
    with pytest.raises(FloeError, match="stride = 25, not 5"):
        surrogates.train(out=out, resume=True, stride=5)
    with pytest.raises(FloeError, match="'cn' has no stride"):
        surrogates.train(stride=10, out=out)


@pytest.mark.filterwarnings("ignore:A state is outside")
@pytest.mark.parametrize(("name", "dimensions"), [("gns", 1), ("in", 1), ("gns", 2), ("in", 2)])
def test_the_baselines_learn_strides(name, dimensions, quick, pack, tmp_path):
    scenario = pack if dimensions == 1 else load_scenario(BOX)
    options = quick(name) | {"scenario": scenario, "stride": 10, "steps": 250}
    options["recipe"] = options["recipe"] | {
        "blocks": 1,
        "validations": 1,
        "batch_size": 32,
    }
    report = surrogates.train(**options, out=tmp_path / "a.safetensors")
    truth = simulate("dem", scenario, random_starts(scenario, 4, 7), 600, every=10)
    before, after = (
        truth.states(frames).map(lambda field: field.reshape(-1, *field.shape[2:]))
        for frames in (slice(-1), slice(1, None))
    )
    ours = make_backend(name, scenario, report.out).advance(before, 10)
    free = State(before.position + 10 * scenario.dt * before.velocity, before.velocity)
    # In a plane they take thousands of steps to get far ahead of free flight.
    share = 0.8 if dimensions == 1 else 0.95
    for field in ("position", "velocity"):
        errors = [np.linalg.norm(getattr(s, field) - getattr(after, field)) for s in (ours, free)]
        assert errors[0] < share * errors[1]


@pytest.mark.filterwarnings("ignore:A state is outside")
def test_a_stride_is_learned_from_positions_at_that_spacing(quick, pack, tmp_path):
    tracks = simulate("dem", pack, random_starts(pack, 3, 0), 1000, every=20)
    tracks.velocity = None
    options = quick("in") | {"data": tracks, "steps": 2, "out": tmp_path / "a.safetensors"}
    with pytest.raises(FloeError, match="give a stride"):
        surrogates.train(**options)
    report = surrogates.train(**options, stride=20)
    assert (report.checkpoint.scenario.dt, report.summary()["method"]) == (
        pack.dt,
        "successive frames",
    )
    scores = surrogates.evaluate(checkpoint=report.out, data=tracks, steps=40).summary()
    assert scores["one_step_velocity_rmse"] > 0


def edges(graph):
    columns = graph.receiver, graph.sender, graph.wall, graph.gap.round(decimals=9), graph.normal
    return sorted(zip(*(column.tolist() for column in columns), strict=True))


def test_the_graph_has_floes_walls_and_periodic_edges():
    box = load_scenario(n_floes=3, length=10.0, width=10.0)
    position = torch.tensor([[[0.875, 5.0], [8.75, 5.0], [np.nan, np.nan]]]).double()
    walls = [(0, 0, True, -0.125, [-1, 0]), (1, 1, True, 0.25, [1, 0])]
    assert edges(neighbour_graph(box, position, 0.5)) == walls
    assert edges(neighbour_graph(box, position)) == walls[:1]
    graph = neighbour_graph(box.replace(periodic=True), position, 0.5)
    assert edges(graph) == [(0, 1, False, 0.125, [-1, 0]), (1, 0, False, 0.125, [1, 0])]
    assert graph.sum(graph.at_sender(torch.tensor([1.0, 2.0, 3.0]))).tolist() == [[2, 1, 0]]
    line = neighbour_graph(load_scenario(n_floes=2, length=9.0), torch.tensor([[1.25, 3.0]]), 0.5)
    assert edges(line) == [
        (0, 0, True, 0.25, -1),
        (0, 1, False, -0.25, 1),
        (1, 0, False, -0.25, -1),
    ]
    assert line.at_sender(torch.ones(1, 2))[line.wall].tolist() == [0]


def test_gradients_flow_through_the_graph():
    box = load_scenario(BOX)
    position = torch.tensor(random_starts(box, 2, 0).position, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: neighbour_graph(box, x, 9.0)[4:6], position)


def test_a_missing_velocity_or_spin_is_the_mean_over_the_stride():
    time = np.arange(9) / 2
    position = np.broadcast_to(3 * time[None, :, None, None], (1, 9, 1, 2))
    tracks = Trajectory(time, position, angle=(2 * time[None, :, None] + 1) % (2 * np.pi))
    parts = list(every_nth(tracks, 2))
    assert [part.time[0] for part in parts] == [0, 0.5]
    for part in parts:
        np.testing.assert_allclose(part.velocity[:, 1:], 3)
        np.testing.assert_allclose(part.spin[:, 1:], 2)
