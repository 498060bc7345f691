"""The discrete-element model on a line."""

from floe_env.kernels.jit import kernel
from floe_env.line.contacts import Contacts
from floe_env.damping import damping_ratio
from floe_env.state import State
import numpy as np


@kernel
def _advance(x, v, reach, k, mu, mob, ratio, hertz, length, dt, n_steps):
    n = x.shape[1]
    f = np.zeros(n + 1)
    for r in range(x.shape[0]):
        for _ in range(n_steps):
            for e in range(n + 1):
                d = reach[e] - ((x[r, e] if e < n else length) - (x[r, e - 1] if e else 0.0))
                f[e] = 0.0
                if d > 0:
                    u = (v[r, e - 1] if e else 0.0) - (v[r, e] if e < n else 0.0)
                    s = k[e] * np.sqrt(d) if hertz else k[e]
                    w = ratio[r] * np.sqrt(s * (1.25 if hertz else 1.0) / mu[e])
                    f[e] = max(0.0, s * d + 2 * w * mu[e] / (1 + w * dt / 2) * min(u, d / dt))
            for i in range(n):
                v[r, i] += (f[i] - f[i + 1]) * mob[i] * dt
                x[r, i] += v[r, i] * dt


class LineDEM:
    varies_restitution = True

    def __init__(self, scenario):
        scenario.check_time_step()
        self.scenario = scenario
        c = Contacts.of(scenario)
        self._c = (scenario.reach, c.stiffness, c.reduced_mass, 1 / scenario.masses)
        self._z = float(damping_ratio(scenario.restitution))

    def advance(self, state, n_steps):
        s = self.scenario
        x, v = np.array(state.position, dtype=float), np.array(state.velocity, dtype=float)
        z = (
            np.full(len(x), self._z)
            if state.restitution is None
            else damping_ratio(state.restitution)
        )
        _advance(x, v, *self._c, z, s.contact == "hertz", s.length, s.dt, n_steps)
        return State(x, v, restitution=state.restitution)
