"""The training curve as a file."""

import math

from ..support.inputs import Array

LOG_NAME = "training.csv"


def log_csv(history: Array) -> str:
    """`history` is `(rounds + 1, 3)`: the iteration, the cost (NaN for an unstable loop) and the least `Re C`."""
    rows = [f"{step:.0f},{'' if math.isnan(cost) else cost},{low}\n" for step, cost, low in history.tolist()]
    return "".join(["iteration,cost,min_real_c\n", *rows])
