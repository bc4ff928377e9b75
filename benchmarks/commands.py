"""The two commands from start to finish, on the measured earbud if its data is there."""

import csv
import dataclasses
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torch_ssanc as ssanc
from benchmarks.measuring import DATA, isolated, timed

_STUDY = "--study.cases matched,mismatched,robust,mean_path --study.perceptual 0"


def rows() -> Iterator[list[str]]:
    reference = DATA / "reference" / "reference.yaml"
    config, label = (str(reference), "measured") if reference.exists() else ("paper", "simulated")
    problem = ssanc.Problem.load(config)
    with tempfile.TemporaryDirectory() as folder:
        (seconds, memory), _ = isolated(_command, ["study", "--config", config, "--out", folder, *_STUDY.split()])
        with (Path(folder) / "scenarios.csv").open() as stream:
            table = list(csv.DictReader(stream))
    wanted = {"mu": "10", "loop": "closed", "design_path": "0"}
    fast = sorted((int(row["path"]), float(row["sd"])) for row in table if wanted.items() <= row.items())
    control = ssanc.design(problem.scene, problem.ears.paths[0], dataclasses.replace(problem.spec, mu=10))
    sample, scores = timed(lambda: ssanc.evaluate(control, problem.scene, problem.ears.paths), 1)
    slow, error = sample / len(fast) * len(table), np.abs(np.array(fast)[:, 1] - scores["sd"]).max()
    yield [f"baseline: `evaluate` on each scenario, extrapolated from {len(fast)}", f"{slow:.0f} s", "", "", ""]
    cells = [f"{seconds:.0f} s", f"{memory:.0f} *", f"{error:.2f} dB in SD", f"{slow / seconds:.0f} x faster"]
    yield [f"study, {len(table)} scenarios, {label}", *cells]
    for name, flags in (("built-in scene", []),):
        with tempfile.TemporaryDirectory() as folder:
            (seconds, memory), _ = isolated(_command, ["fit", "--out", folder, *flags])
        yield [f"fit, {name}", f"{seconds:.0f} s", f"{memory:.0f} *", "", ""]


def _command(words: list[str]) -> tuple[float, float]:
    """Seconds, and the peak MB of its largest process."""
    command = [sys.executable, "-m", f"training.{words[0]}", *words[1:]]
    seconds, _ = timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL), 1, warm_up=False)
    return seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
