"""The long-step backends against the stiff and the softened DEM, and on large packs.

Usage: python benchmarks/long_steps.py [FOLDER [PART ...]]. The stiff DEM's runs take a quarter
of an hour, and are kept in FOLDER for the next time: empty it when the physics changes. The parts
are those in ``PARTS``; ``outlines`` and ``million`` run only by name. Exits with 1 if
a target is missed.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from rollout_memory import peak
from timing import show, side_by_side

from floe_env import load_scenario, make_backend, random_starts
from floe_env.physics.backends import Backend
from floe_env.physics.plane.ice_fields import ice_fields
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scores import Estimate, error_over_time
from floe_env.physics.state import State
from floe_env.report import Table
from floe_env.runtime.arrays import Array
from floe_env.runtime.threads import use_threads

HOUR, HOURS, MARKS = 3600, 12, (1, 3, 6)
RUNS, FORCE_EVERY = 24, 600
# A wall bears the same wind in every run, while arches come and go in the strait.
FORCE_RUNS = {"wall": 2, "strait": 4}
STIFF = {"youngs_modulus": 1e9, "dt": 0.1}
METHODS = {
    "stiff DEM": STIFF | {"backend": "dem"},
    "floor": STIFF | {"backend": "dem", "youngs_modulus": 1e9 * (1 + 1e-4)},
    "softened DEM": {"backend": "dem", "youngs_modulus": 1e5, "dt": 10.0},
    "rigid": STIFF | {"backend": "rigid"},
    "cn": STIFF | {"backend": "cn"},
}
ZONE = load_scenario("marginal-ice-zone", **STIFF)
PRESSED = {
    "wall": ZONE.replace(periodic=False, current=None, wind=(15.0, 0.0)),
    "strait": load_scenario("strait", youngs_modulus=1e9, dt=0.15),
}


def kept(path: Path, compute: Callable[[], Array]) -> Array:
    if not path.exists():
        np.save(path, compute())
    return np.load(path)


class Drift:
    """``marginal-ice-zone`` through the public environment, an hour to a step."""

    def __init__(self, method: str, runs: int, **changes: float | None) -> None:
        settings = METHODS[method] | changes
        self.env = gym.make_vec(
            "FloeCollision2D-v0",
            num_envs=runs,
            scenario="marginal-ice-zone",
            substeps=round(HOUR / settings["dt"]),
            **settings,
        )
        self.env.reset(seed=0)

    def hour(self) -> Array:
        self.env.step(np.zeros(self.env.action_space.shape, np.float32))
        return self.env.unwrapped.state.position.copy()


def hourly_positions(method: str, hours: int = MARKS[-1], **changes: float | None) -> Array:
    drift = Drift(method, RUNS, **changes)
    return np.stack([drift.hour() for _ in range(hours)], axis=1)


def accuracy(folder: Path) -> tuple[Table, bool]:
    found = {
        name: kept(folder / f"{name}.npy", lambda name=name: hourly_positions(name))
        if name in ("stiff DEM", "floor")
        else hourly_positions(name)
        for name in METHODS
    }
    marks, true = np.subtract(MARKS, 1), found["stiff DEM"]
    errors = {name: error_over_time(each, true)[:, marks] for name, each in found.items()}
    over = {name: each.mean(axis=0) / errors["floor"].mean(axis=0) for name, each in errors.items()}
    overlaps = {name: ZONE.overlaps(each)[3] for name, each in found.items()}
    rows = [
        (
            name,
            *map(Estimate.of, errors[name].T),
            over[name][0] / over["rigid"][0],
            over[name][-1],
            overlaps[name].mean(),
            overlaps[name].max(),
        )
        for name in METHODS
    ]
    columns = ("method", *(f"{mark} h" for mark in MARKS), "/ rigid, 1 h", "/ floor, 6 h")
    title = f"marginal-ice-zone, {RUNS} runs: RMSE from the stiff DEM and hourly overlaps, in m"
    met = over["cn"][0] <= 0.8 * over["rigid"][0] and over["cn"][-1] <= 1.6
    met &= overlaps["cn"].max() < overlaps["softened DEM"].max()
    return Table(title, (*columns, "mean overlap", "worst overlap"), rows), met


def causes(folder: Path) -> tuple[Table, bool]:
    """Which part of the error goes with shorter steps, which with the law, and which with neither.

    The truth has a quarter of the stiff DEM's ``dt``, so that little of the error is its own.
    """
    true = kept(folder / "fine.npy", partial(hourly_positions, "stiff DEM", 1, dt=0.025))
    coarse = kept(folder / "stiff DEM.npy", partial(hourly_positions, "stiff DEM"))
    steps, rows = (None, 60.0, 20.0, 5.0), []
    for name in ("rigid", "cn"):
        found = (hourly_positions(name, 1, long_step=step) for step in steps)
        rows.append((name, *(Estimate.of(error_over_time(each, true)) for each in found)))
    # One floe of the median size, which meets no other. Its stiffness plays no part.
    lone = ZONE.replace(n_floes=1, radius_range=None, radius=float(np.median(ZONE.radii)))
    start, hour = random_starts(lone, ZONE.n_floes, seed=0), round(HOUR / lone.dt)
    exact, *free = (
        make_backend("rigid", lone.replace(long_step=step)).advance(start, hour).position
        for step in (0.5, *steps[1:])
    )
    rows.append(("a floe alone", "", *(np.sqrt(2 * np.mean((x - exact) ** 2)) for x in free)))
    note = f"The DEM with dt = 0.1 s: {Estimate.of(error_over_time(coarse[:, :1], true))}."
    title = f"marginal-ice-zone, {RUNS} runs: RMSE at 1 h from the DEM with dt = 0.025 s, in m"
    table = Table(title, ("long step", "its own", "60 s", "20 s", "5 s"), rows, note)
    return table, rows[1][1].mean <= 0.8 * rows[0][1].mean


def speed(folder: Path) -> tuple[Table, bool]:
    """The methods take turns, hour by hour, so that a noisy machine slows all alike."""
    names = [name for name in METHODS if name != "floor"]
    for name in names:
        Drift(name, 1).hour()
    drifts, spent = {name: Drift(name, 1) for name in names}, dict.fromkeys(names, 0.0)
    for _ in range(HOURS):
        for name, drift in drifts.items():
            spent[name] += cpu_seconds(drift.hour)
    rows = [(n, spent[n], *(spent[dem] / spent[n] for dem in names[:2])) for n in names]
    columns = ("method", "CPU seconds a run", "speed / stiff DEM's", "speed / softened DEM's")
    met = spent["stiff DEM"] >= 60 * spent["cn"] and spent["softened DEM"] >= spent["cn"] / 2
    return Table(f"marginal-ice-zone, {HOURS} hours", columns, rows), met


def cpu_seconds(call: Callable[[], object]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def downwind_forces(name: str, case: str) -> Array:
    """(runs, times) the force of the pack on all boundaries together, along the wind."""
    scenario = PRESSED[case]
    backend, state = make_backend(name, scenario), random_starts(scenario, FORCE_RUNS[case], seed=0)
    forces = []
    for _ in range(HOURS * HOUR // FORCE_EVERY):
        state = backend.advance(state, round(FORCE_EVERY / scenario.dt))
        forces.append(ice_fields(scenario, state, backend, cells=1).boundary_force[..., 0])
    return np.sum(forces, axis=2).T


def forces(folder: Path) -> tuple[Table, bool]:
    rows, met = [], True
    for case in PRESSED:
        true = kept(folder / f"{case}.npy", lambda case=case: downwind_forces("dem", case))
        found = {name: downwind_forces(name, case) for name in ("rigid", "cn")}
        for name, force in ({"stiff DEM": true} | found).items():
            late = slice(force.shape[1] // 2, None)
            ratios = force.mean() / true.mean(), force[:, late].mean() / true[:, late].mean()
            rows.append((case, len(force), name, Estimate.of(force.mean(axis=1) / 1e6), *ratios))
            met &= abs(ratios[0] - 1) <= 0.1
    columns = ("boundary", "runs", "method", "force (MN)", "/ DEM's", "/ DEM's, last six hours")
    return Table(f"Mean force over {HOURS} hours", columns, rows), met


def rest(folder: Path) -> tuple[Table, bool]:
    """A pack that a day of wind has pressed on a wall is held there for another, or let go."""
    scenario, rows, met = PRESSED["wall"], [], True
    hour = round(HOUR / scenario.dt)
    for name in ("rigid", "cn"):
        backend = make_backend(name, scenario)
        state, energy = random_starts(scenario, 2, seed=0), []
        for _ in range(72):
            state = backend.advance(state, hour)
            energy.append(scenario.kinetic_energy(state).mean())
        unforced = scenario.replace(wind=None, coriolis=0.0)
        let_go = scenario.kinetic_energy(make_backend(name, unforced).advance(state, 24 * hour))
        shares = np.array(
            [*np.reshape(energy, (3, 24))[1:].mean(axis=1), energy[-1], let_go.mean()]
        )
        rows.append((name, *shares / max(energy), scenario.overlaps(state.position)[3].max()))
        met &= shares[1] <= shares[0] and shares[3] <= shares[2]
    columns = ("method", "day 2", "day 3", "at its end", "a day after the wind and drag stop")
    title = "Kinetic energy of the pack on the wall, over its peak"
    return Table(title, (*columns, "worst overlap (m)"), rows), met


def sea(floes: int, shape: str = "disk") -> Scenario2D:
    """``marginal-ice-zone`` with so many floes, at its concentration, over eddies of 10 km."""
    roomy = ZONE.replace(n_floes=floes, length=1e7, width=1e7, current=None)
    side = 1e7 * np.sqrt(roomy.concentration / ZONE.concentration)
    # Whole pairs of eddies fit, as the periodic edges need.
    current = {"eddy_speed": 0.25, "eddy_size": side / (2 * round(side / 19e3))}
    return roomy.replace(length=side, width=side, current=current, shape=shape)


def packed(scenario: Scenario2D, runs: int, folder: Path) -> tuple[Scenario2D, State]:
    """With random starts, which are kept, since a large one is slow to pack."""

    def columns() -> Array:
        start = random_starts(scenario, runs, seed=0)
        return np.dstack([start.position, start.velocity, start.angle])

    start = kept(folder / f"{scenario.shape}-{scenario.n_floes}.npy", columns)
    return scenario, State(start[..., :2], start[..., 2:4], angle=start[..., 4])


def hundredfold(scenario: Scenario2D, start: State) -> tuple[Scenario2D, State]:
    """Ten by ten copies of the first start, each with velocities of its own."""
    shapes, side = [*scenario.polygons] * 100, 10 * scenario.length
    large = scenario.replace(
        n_floes=len(shapes),
        outlines=shapes,
        shape="disk",
        radius_range=None,
        length=side,
        width=side,
    )
    shifts = scenario.length * np.indices((10, 10)).reshape(2, -1, 1).transpose(1, 2, 0)
    moving = large.random_motion(
        (start.position[0] + shifts).reshape(-1, 2), np.random.default_rng(0)
    )
    return large, replace(moving, angle=np.tile(start.angle[0], 100)).select(None)


def advance_on(threads: int, backend: Backend, state: State, seconds: float) -> None:
    with use_threads(threads):
        backend.advance(state, round(seconds / ZONE.dt))


def scaling(
    title: str, packs: list[tuple[Scenario2D, State]], seconds: float
) -> tuple[Table, bool]:
    """The cost of these seconds after the first hour, for 16 small runs and for a large one.

    The small runs share nothing, so their speed-up is what the machine's second core can give.
    """
    rows, met, floes = [], True, [start.position.size / 2 for _, start in packs]
    for name in ("rigid", "cn"):
        calls = []
        for scenario, start in packs:
            backend = make_backend(name, scenario)
            with use_threads(2):
                state = backend.advance(start, round(HOUR / ZONE.dt))
            calls += [partial(advance_on, threads, backend, state, seconds) for threads in (1, 2)]
        one, two = side_by_side(*calls, budget=20).reshape(2, 2).T
        costs, speed_ups = 1e6 * one / floes * HOUR / seconds, one / two
        rows.append((name, *costs, costs[1] / costs[0], *speed_ups[::-1]))
        met &= costs[1] <= 1.3 * costs[0] and speed_ups[1] >= 1.4
    columns = ("method", "1,000", "100,000", "ratio", "speed-up on 2 threads", "the small runs'")
    return Table(f"{title}: µs for each floe and hour", columns, rows), met


def size(folder: Path) -> tuple[Table, bool]:
    return scaling("Disks", [packed(sea(1_000), 16, folder), packed(sea(100_000), 1, folder)], HOUR)


def outlines(folder: Path) -> tuple[Table, bool]:
    """The large pack is made of copies, since 100,000 outlines take many minutes to pack."""
    small = packed(sea(1_000, "natural"), 16, folder)
    return scaling("Natural outlines", [small, hundredfold(*small)], HOUR / 3)


def million(folder: Path) -> tuple[Table, bool]:
    """A day on ``rigid``, an hour to a call. Run it by itself, since the peak is the process's."""
    scenario, began = sea(1_000_000), time.process_time()
    backend, state = make_backend("rigid", scenario), random_starts(scenario, 1, seed=0)
    packed = time.process_time()
    for _ in range(24):
        state = backend.advance(state, round(HOUR / scenario.dt))
    minutes, memory = np.diff([began, packed, time.process_time()]) / 60, peak() / 2**30
    worst = scenario.overlaps(state.position)[3].max()
    columns = ("CPU minutes to start", "for the day", "peak memory (GiB)", "worst overlap (m)")
    met = memory < 4 and not scenario.violations(state.position).any()
    return Table("A day of a million floes", columns, [(*minutes, memory, worst)]), met


class GlancingPairs:
    """Two spinning floes of this size that meet at up to this speed, at many angles."""

    STEPS = 3000

    def __init__(self, size: float, speed: float, **material: float) -> None:
        rng, runs, radii = np.random.default_rng(0), 64, size * np.array([1.0, 1.7])
        plain = Scenario2D(radius=radii, length=20 * size, density=910.0, speed=(0, speed))
        dt = 1e-5 * size / speed
        self.scenario = plain.replace(youngs_modulus=1e11 * speed**2, dt=dt, **material)
        position, velocity = np.full((runs, 2, 2), 10.0 * size), np.zeros((runs, 2, 2))
        velocity[:, 0] = speed * rng.uniform([0.3, -1], 1, (runs, 2))
        gap = velocity[:, 0, 0] * dt * rng.uniform(0, self.STEPS / 3, runs)
        position[:, 1, 0] += radii.sum() + gap
        self.start = State(position, velocity, rng.uniform(-0.5, 0.5, (runs, 2)) * speed / radii)

    def error(self, backend: str, checkpoint: Path | None = None) -> float:
        """The RMS error of the outgoing motion, over the RMS of the DEM's change of it."""
        true = make_backend("dem", self.scenario).advance(self.start, self.STEPS)
        found = make_backend(backend, self.scenario, checkpoint).advance(self.start, self.STEPS)
        squares = [
            np.sum((each.velocity - true.velocity) ** 2)
            + np.sum(((each.spin - true.spin) * self.scenario.radii) ** 2) / 2
            for each in (found, self.start)
        ]
        return float(np.sqrt(squares[0] / squares[1]))


def pairs(folder: Path) -> tuple[Table, bool]:
    rows, met = [], True
    for restitution, friction in ((1.0, 0.4), (0.7, 0.1), (0.3, 0.4), (0.05, 0.8)):
        each = GlancingPairs(500.0, 0.2, restitution=restitution, friction=friction)
        plain, learned = each.error("rigid"), each.error("cn")
        rows.append((restitution, friction, f"{plain:.1%}", f"{learned:.1%}"))
        met &= learned < plain
    return Table("One collision: error", ("restitution", "friction", "rigid", "cn"), rows), met


class BentChains:
    """A floe strikes a chain of touching ones, of up to 2.5 times each other's radius."""

    RUNS, STEPS, BEND = 16, 4000, 0.8

    def __init__(self, floes: int, rng: np.random.Generator, **material: float) -> None:
        radii = rng.uniform(100, 250, floes)
        self.scenario = Scenario2D(
            radius=radii, length=1e4, density=910.0, youngs_modulus=1e9, dt=0.005, speed=(0, 0.1)
        ).replace(**material)
        heading = rng.uniform(-self.BEND, self.BEND, (self.RUNS, floes - 1)).cumsum(axis=1)
        links = (radii[1:] + radii[:-1])[:, None] * np.dstack([np.cos(heading), np.sin(heading)])
        position, velocity = np.zeros((2, self.RUNS, floes, 2))
        position[:, 1:], velocity[:, 0, 0] = links.cumsum(axis=1), 0.1
        # The first floe starts a little way off, so that the blow falls inside a step.
        position[:, 0, 0] -= rng.uniform(0, 0.2, self.RUNS)
        self.start = State(position + 5e3, velocity)
        self.true = make_backend("dem", self.scenario).advance(self.start, self.STEPS).velocity

    def squares(self, backend: str, checkpoint: Path | None = None) -> Array:
        """The sums of the squares of the velocities' errors, and of the DEM's changes."""
        found = make_backend(backend, self.scenario, checkpoint).advance(self.start, self.STEPS)
        return np.array([np.sum((v.velocity - self.true) ** 2) for v in (found, self.start)])


def chains(folder: Path) -> tuple[Table, bool]:
    rows, rng = [], np.random.default_rng(0)
    for friction in (0.0, 0.4, 0.8):
        cases = [
            BentChains(floes, rng, restitution=restitution, friction=friction)
            for floes in (3, 4, 5)
            for restitution in np.linspace(0.2, 0.9, 8)
        ]
        sums = (sum(case.squares(name) for case in cases) for name in ("rigid", "cn"))
        plain, learned = (np.sqrt(error / change) for error, change in sums)
        rows.append((friction, f"{plain:.1%}", f"{learned:.1%}", learned / plain))
    title = "Bent chains of 3 to 5 floes, restitution 0.2 to 0.9: error over the change of velocity"
    table = Table(title, ("friction", "rigid", "cn", "cn / rigid"), rows)
    return table, max(row[-1] for row in rows) <= 0.5


def elastic(folder: Path) -> tuple[Table, bool]:
    """Floes with no friction that lose nothing in a collision, for which the answer is 1."""
    rows, met = [], True
    gas = Scenario2D(n_floes=100, radius_range=(0.5, 2), periodic=True, friction=0, speed=(0, 1))
    for cover in (0.3, 0.6, 0.75):
        scenario = gas.replace(length=gas.length * np.sqrt(gas.concentration / cover), dt=1.0)
        start = random_starts(scenario, 8, seed=0)
        ends = [make_backend(name, scenario).advance(start, 50) for name in ("rigid", "cn")]
        shares = [scenario.kinetic_energy(end) / scenario.kinetic_energy(start) for end in ends]
        rows.append((f"{cover:.0%}", *np.mean(shares, axis=1)))
        met &= np.max(shares) < 1.02 and shares[1].mean() >= 0.95
    title = "Elastic floes: the share of the energy left once they have gone about 30 radii"
    return Table(title, ("concentration", "rigid", "cn"), rows), met


USUAL = (speed, accuracy, causes, forces, rest, size, pairs, chains, elastic)
PARTS = {part.__name__: part for part in (*USUAL, outlines, million)}


def main(folder: str | None = None, *parts: str) -> bool:
    place, all_met = Path(folder or tempfile.mkdtemp()), True
    place.mkdir(parents=True, exist_ok=True)
    for part in parts or [part.__name__ for part in USUAL]:
        with use_threads(1):
            table, met = PARTS[part](place)
        show(table)
        all_met &= bool(met)
    return all_met


if __name__ == "__main__":
    sys.exit(0 if main(*sys.argv[1:]) else 1)
