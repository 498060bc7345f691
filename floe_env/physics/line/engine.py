"""What the backends that take solver steps on a line have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from floe_env.physics.line.standby import LONGEST_SECONDS, Standby
from floe_env.physics.state import Array, State
from floe_env.runtime.threads import SLICE_SECONDS, in_slices

# Positions, velocities, room for the new ones, an array for the kernel's own use, and the steps.
Advance = tuple[Array, Array, Array, Array, Array, int]


class LineEngine(ABC):
    """A backend whose kernel does an ``Advance`` for any range of a batch's runs, also in place.

    A task can so do its own work on a block of runs in the same pass: see ``calm.one_pass``.

    Attributes:
        standby: Has the kernel.
        together: So many runs in one call keep the kernel's lanes full.
    """

    standby: Standby
    together: int

    @abstractmethod
    def prepare(self, state: State, n_steps: int) -> tuple[Advance, float]:
        """The checked job, and the rough seconds that it takes for each run."""

    @abstractmethod
    def finish(self, state: State, job: Advance) -> State:
        """What has become of ``state``, once its job is done."""

    def is_brief(self, job: Advance, seconds_each: float) -> bool:
        """Whether one call of the kernel does the job. Its batch must not decide how it is cut."""
        is_short = len(job[0]) * seconds_each < LONGEST_SECONDS
        return is_short and job[5] > 0 and self.together * seconds_each < SLICE_SECONDS

    def advance(self, state: State, n_steps: int) -> State:
        job, seconds_each = self.prepare(state, n_steps)
        if self.is_brief(job, seconds_each):
            self.standby.run(job, seconds_each)
        else:
            self._advance_in_slices(job, seconds_each)
        return self.finish(state, job)

    def _advance_in_slices(self, job: Advance, seconds_each: float) -> None:
        x, v, new_x, new_v, own, n_steps = job
        np.copyto(new_x, x)
        np.copyto(new_v, v)

        def advance_share(first: int, last: int, steps: int) -> None:
            self.standby.run_here((new_x, new_v, new_x, new_v, own, steps), first, last)

        if n_steps:
            in_slices(advance_share, len(x), n_steps, seconds_each / n_steps, self.together)
