"""Random streams that depend on the seed, the purpose and the run, and on nothing else."""

from enum import IntEnum

import numpy as np

from floe_env.runtime.limits import check_count


class Purpose(IntEnum):
    """Streams of different purposes never coincide, so no seed can test on training runs."""

    TRAINING = 1
    VALIDATION = 2
    EVALUATION = 3
    OPTIMISER = 4
    PERTURBATION = 5
    OBSERVATION = 6
    FILTER = 7


def check_seed(seed: object) -> int:
    return check_count("seed", seed, 2**63 - 1, least=0)


def stream(seed: int, purpose: Purpose, *index: int) -> np.random.Generator:
    """The generator for one purpose and one run (or cell, or member)."""
    key = (int(purpose), *index)
    return np.random.default_rng(np.random.SeedSequence(check_seed(seed), spawn_key=key))
