"""`python -m benchmarks` writes the table of speeds. Run nothing else beside it."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import torch_ssanc as ssanc
from benchmarks import design, streaming
from benchmarks.earbud import PLAIN, RATE
from benchmarks.measuring import timed
from benchmarks.tables import write_table


def jobs() -> Iterator[list[str]]:
    problem = ssanc.Problem.load(PLAIN)
    ears = problem.ears
    given = problem.scene, ears[ears.design], problem.spec, ssanc.Chip(6, RATE)
    seconds, _ = timed(lambda: ssanc.design_biquads(*given, guard=ears.guard_ears, limits=problem.limits), 1)
    yield ["6 + 6 biquads for the measured earbud", f"{seconds:.0f} s", "", "", ""]
    for name in ("quick", "default", "conversation"):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "training.fit", "--config", name, "--out", folder]
            seconds, _ = timed(partial(subprocess.run, command, check=True, capture_output=True), 1, warm_up=False)
        yield [f"`fit --config {name}`, with its report", f"{seconds:.0f} s", "", "", ""]


if __name__ == "__main__":
    rows = (row for part in (design.rows, streaming.rows, jobs) for row in part())
    write_table("speed", ["what", "time", "peak MB", "error", "against the baseline"], rows)
