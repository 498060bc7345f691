"""The fixed-lag ensemble Kalman smoother: past frames take the weights of later analyses.

See Evensen and van Leeuwen (2000). Correlations with the distant past are mostly sampling noise,
so a floe's frame stays open only until that floe has been seen ``LAG`` more times. A gap of any
length is thus filled from both of its ends. Its neighbours' sightings count for ``LAG`` rounds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from filters.ensemble.analysis import as_columns, from_columns
from filters.ensemble.constraints import Constraints
from filters.ensemble.history import Recorder
from filters.problems.problem import Observations
from floe_env.physics.state import Array, State
from floe_env.runtime.arrays import Mask
from floe_env.runtime.limits import check_size

LAG = 4


@dataclass(eq=False)
class _Frame:
    index: int
    first_analysis: int
    filtered: State
    columns: Array


class Smoother:
    def __init__(
        self, observations: Observations, constraints: Constraints, recorder: Recorder
    ) -> None:
        self._constraints, self._recorder = constraints, recorder
        self._seen, floes = observations.seen(), recorder.mean["position"].shape[1]
        if not observations.of_floes:
            self._seen = self._seen.any(axis=1, keepdims=True).repeat(floes, axis=1)
        self._frames = observations.frame
        # Frames from analysis k on take no more from their neighbours at analysis _far[k].
        rounds = observations.rounds()
        self._far = np.searchsorted(rounds, np.append(rounds, np.inf) + LAG)
        # Row k counts each floe's sightings before analysis k.
        self._sightings = np.pad(np.cumsum(self._seen, axis=0), ((1, 0), (0, 0)))
        self._open: list[_Frame] = []

    def check_memory(self, members: State) -> None:
        """Refuse now a gap so long that its frames would not fit."""
        analyses = np.arange(len(self._seen))
        closing = self._far[:-1]
        for counts in self._sightings.T:
            enough = np.minimum(counts[:-1] + LAG, counts[-1])
            closing = np.maximum(closing, np.searchsorted(counts, enough))
        edges = np.pad(self._frames, (1, 0))
        longest = (edges[np.minimum(closing, len(analyses))] - edges[:-1]).max(initial=1)
        size = 6 * int(longest) * as_columns(members).nbytes
        check_size("The smoother", size, "Use fewer members, or a larger record_every.")

    def add(self, frame: int, members: State) -> None:
        """Keep a frame, which has had any analysis of its own."""
        following = int(np.searchsorted(self._frames, frame, side="right"))
        kept = replace(members, memory=None)
        self._open.append(_Frame(frame, following, kept, as_columns(kept)))
        self.close_before(following)

    def columns(self) -> list[Array]:
        return [frame.columns for frame in self._open]

    def update(self, analysis: int, updated: list[Array]) -> None:
        for frame, columns in zip(self._open, updated, strict=True):
            recent = analysis < self._far[frame.first_analysis]
            floes = recent | (self._seen[analysis] & self._waiting(frame, analysis))
            frame.columns = np.where(floes[:, None], columns, frame.columns)

    def close_before(self, analysis: int) -> None:
        """Record the frames that neither this analysis nor a later one will change."""
        while self._open:
            frame = self._open[0]
            recent = analysis < self._far[frame.first_analysis]
            if analysis < len(self._seen) and (recent or self._waiting(frame, analysis).any()):
                return
            smoothed = from_columns(self._open.pop(0).columns, frame.filtered)
            repaired = self._constraints.repair(smoothed, frame.filtered)
            self._recorder.record(frame.index, repaired)

    def _waiting(self, frame: _Frame, analysis: int) -> Mask:
        so_far = self._sightings[analysis]
        wanted = so_far - self._sightings[frame.first_analysis] < LAG
        return wanted & (so_far < self._sightings[-1])
