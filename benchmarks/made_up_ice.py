"""Made-up ice with a known truth, seen as satellites and buoys see it.

Floes ride a steady current with eddies, a share of a changing wind, and a motion of their own.
None of it is the filter's model. Running this writes the package's samples anew.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from floe_env.ocean.projection import projection_of, suited_crs

HOUR, DAY = 3600.0, 86400.0
STEP = 1200.0
START = pd.Timestamp("2024-04-01")
CENTRE = (-4.0, 78.5)
RESPONSE = 0.02 * np.exp(-0.5j)


def wandering(rng, steps, size, memory, shape=()):
    """A complex Ornstein-Uhlenbeck series, with this standard deviation along each axis."""
    kept = np.exp(-STEP / memory)
    series = size * rng.standard_normal((steps, *shape, 2)).view(complex)[..., 0]
    for step in range(1, steps):
        series[step] = kept * series[step - 1] + np.sqrt(1 - kept**2) * series[step]
    return series


def drift(rng, floes, days, *, side=100e3, response=RESPONSE, current=-0.05j):
    """(times, floes) complex positions, one every STEP, and (times,) the wind."""
    steps = round(days * DAY / STEP) + 1
    waves = np.exp(2j * np.pi * rng.random(12)) / rng.uniform(15e3, 60e3, 12)
    phases = 2 * np.pi * rng.random(12)
    wind = wandering(rng, steps, 4.0, 1.5 * DAY)
    own = wandering(rng, steps, 0.006, 2 * DAY, (floes,))
    position = np.empty((steps, floes), complex)
    position[0] = side * (rng.random((floes, 2)) - 0.5).view(complex)[:, 0]
    for step in range(1, steps):
        here = position[step - 1]
        eddies = np.cos((here[:, None] * waves.conj()).real + phases) @ (1j * waves / abs(waves))
        position[step] = here + STEP * (current + 0.02 * eddies + response * wind[step] + own[step])
    return position, wind


class Eddies:
    """A steady flow that turns and spreads, from waves 125 to 375 km long, and floes that ride it.

    Each floe also has a motion of its own, and is seen at noon on four days in five.
    """

    def __init__(self, rng, floes=400, days=5, *, side=200e3):
        self._waves = np.exp(2j * np.pi * rng.random(12)) / rng.uniform(20e3, 60e3, 12)
        self._sizes = 0.02 * self._waves / abs(self._waves) * (1j + rng.normal(0, 0.5, 12))
        self._phases = 2 * np.pi * rng.random(12)
        own = wandering(rng, 72 * days + 37, 0.002, DAY, (floes,))
        place, places = side * (rng.random((floes, 2)) - 0.5).view(complex)[:, 0], []
        for step, its_own in enumerate(own):
            places += [place] * (step % 72 == 36)
            place = place + STEP * (self.at(place + STEP / 2 * self.at(place)[0])[0] + its_own)
        day, floe = np.indices((days + 1, floes)).reshape(2, -1)
        seen = np.ravel(places) + 100 * rng.standard_normal((len(day), 2)).view(complex)[:, 0]
        self.sightings = as_table(seen, 72 * day + 36, floe)[rng.random(len(day)) < 0.8]

    def at(self, place):
        """The velocity, and its derivatives by x and by y."""
        phase = (place[..., None] * self._waves.conj()).real + self._phases
        slope = -np.sin(phase) * self._sizes
        return (
            np.cos(phase) @ self._sizes - 0.03j,
            slope @ self._waves.real,
            slope @ self._waves.imag,
        )

    def on(self, field):
        """The truth on a drift field's grid, by the field's names, and the gradient's norm."""
        plane = projection_of(suited_crs(*CENTRE))
        points = plane.to_plane(field.lon, field.lat)
        flow, by_x, by_y = self.at(points @ [1, 1j])
        flow, turning = flow * np.exp(-1j * plane.bearing(points)), by_x - 1j * by_y
        truth = {"u": flow.real, "v": flow.imag, "shear": abs(by_x + 1j * by_y)}
        truth |= {"divergence": turning.real, "vorticity": turning.imag}
        return truth, np.hypot(abs(by_x), abs(by_y))


def as_table(position, step, floe, centre=CENTRE, **columns):
    """Rows of date, floe, lon and lat, for points in a plane around ``centre``."""
    plane = projection_of(suited_crs(*centre))
    lon, lat = plane.to_degrees(np.column_stack([position.real, position.imag]))
    date = START + pd.to_timedelta(step * STEP, unit="s")
    return pd.DataFrame({"date": date, "floe": floe, "lon": lon, "lat": lat, **columns})


def satellite(rng, floes=150, days=12, *, side=100e3, life=6.0, centre=CENTRE):
    """Two passes a day, under a patch of cloud. Returns sightings, and each pass's truth."""
    position = drift(rng, floes, days, side=side)[0]
    passes = (np.arange(days)[:, None] * 72 + [36, 40]).ravel()
    born = rng.uniform(-life / 2, days - 1, floes) * 72
    alive = (passes[:, None] >= born) & (passes[:, None] <= born + 72 * life)
    places = position[passes]
    offsets = side * (rng.random((days, 2)) - 0.5).view(complex).repeat(2, axis=0)
    clear = abs(places - places.mean(axis=1, keepdims=True) - offsets) > 0.35 * side
    errors = 150 * rng.standard_normal((*places.shape, 2)) + 300 * rng.standard_normal(
        (len(passes), 1, 2)
    )
    names = np.array([f"floe-{number:03}" for number in range(floes)])
    radius = np.round(500 * rng.uniform(0.1, 1, floes) ** -0.5, -1)
    tables = []
    for shown, noise in ((alive & clear, errors.view(complex)[..., 0]), (alive, 0)):
        frame, floe = np.nonzero(shown)
        table = as_table((places + noise)[shown], passes[frame], names[floe], centre)
        tables.append(table.assign(radius_m=radius[floe]))
    return tables


def buoy(rng, days=14, *, centre=(20.0, 85.0), response=RESPONSE):
    """One buoy's hourly fixes, good to 5 m, with the wind that it measured."""
    position, wind = drift(rng, 1, days, side=0.0, response=response, current=0.0)
    step = np.arange(0, len(wind), 3)
    seen = position[step, 0] + 5 * rng.standard_normal((len(step), 2)).view(complex)[:, 0]
    pairs = [np.column_stack([z.real, z.imag]) for z in (wind[step], seen)]
    east, north = projection_of(suited_crs(*centre)).turned_to_globe(*pairs).T
    return as_table(seen, step, "buoy", centre, u10=east.round(1), v10=north.round(1))


def main():
    folder = Path(__file__).parents[1] / "floe_env" / "samples"
    rng = np.random.default_rng(0)
    floes = satellite(rng)[0]
    floes.loc[len(floes) // 2, "lat"] += 0.25  # A wrong link, for the gate to find.
    station = buoy(rng)
    station.loc[station.index[-48:], ["lon", "lat"]] = np.nan  # Two days of wind alone.
    folder.mkdir(exist_ok=True)
    for name, table in (("fram-strait", floes), ("polar-buoy", station)):
        table.round({"lon": 5, "lat": 5}).to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
