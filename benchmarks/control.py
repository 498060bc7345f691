"""The calming table of docs/control-results.md: policies trained on the CN, scored on both."""

import time

from floe_env.control import control
from floe_env.report import Table

CASES = [
    ("default", "ppo", {}),
    ("default", "sac", {}),
    ("5 floes actuated", "ppo", {"actuated": [0, 2, 4, 6, 8]}),
    ("noisy positions", "ppo", {"observe": "position", "observation_noise": 0.1}),
]
COLUMNS = ["task", "policy", "on CN", "on DEM", "braking", "doing nothing", "CPU s"]


def main() -> None:
    # Imports and compilation are no part of any row's time.
    control(algorithm="sac", backend="cn", steps=16, runs=2)
    rows = []
    for name, algorithm, task in CASES:
        began = time.process_time()
        report = control(algorithm=algorithm, backend="cn", progress=True, **task)
        seconds = round(time.process_time() - began)
        scores = [report.returns("cn")]
        scores += [report.returns("dem", who) for who in ("policy", "brake", "nothing")]
        rows.append([name, algorithm.upper(), *scores, seconds])
    print(Table("Returns", COLUMNS, rows).markdown())


if __name__ == "__main__":
    main()
