"""This tree against the last release, in turn and on the same data: `python -m benchmarks.release [PART ...]`.

It needs the git history and the measured data, and takes a quarter of an hour.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import DATA, timed
from benchmarks.tables import print_table

_RELEASE = "1159b7b"
_ROOT = Path(__file__).parents[1]
_REFERENCE = DATA / "reference" / "reference.yaml"
_COMMANDS = {name: ["fit", "--config", name] for name in ("quick", "default", "conversation", "adaptive", "earbud")} | {
    "reference": ["fit", "--config", _REFERENCE],
    "plain": ["fit", "--config", DATA / "plain" / "plain.yaml"],
    "study": ["study", "--config", _REFERENCE],
}
_FROM_PYTHON = """import torch_ssanc
for scores in torch_ssanc.fit("default").scores.values():
    print(scores["nr"], scores["sd"])"""


def rows(parts: list[str]) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        old = Path(folder, "old")
        old.mkdir()
        archive = subprocess.check_output(["git", "archive", _RELEASE], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        out = Path(folder, "out")

        def run(tree: Path, name: str, *flags: str | Path) -> tuple[float, np.ndarray]:
            seconds = _seconds(tree, "-m", f"training.{name}", "--out", out, "--overwrite", *flags)
            return seconds, _scores(json.loads((out / "metrics.json").read_text()) if name == "fit" else {})

        for tree in (old, _ROOT):  # compiles the kernels
            run(tree, *_COMMANDS["quick"], "--chip.biquads", "2")
        for part in parts:
            (before, expected), (now, scores) = (run(tree, *_COMMANDS[part]) for tree in (old, _ROOT))
            change = f"{np.nanmax(np.abs(scores - expected)):.0e} dB" if scores.size else ""
            yield [part, f"{before:.1f} s", f"{now:.1f} s", change]
            if part == "default":
                yield ["its filters, NR and SD from Python", "", f"{_seconds(_ROOT, '-c', _FROM_PYTHON):.1f} s", ""]


def _seconds(tree: Path, *words: str | Path) -> float:
    return timed(lambda: subprocess.run([sys.executable, *words], cwd=tree, check=True, capture_output=True), 1, False)[
        0
    ]


def _scores(metrics: dict) -> np.ndarray:
    """Every design's NR and SD on every ear."""
    designs = [
        each for part in metrics.get("modes", {"": metrics}).values() for each in part.get("designs", {}).values()
    ]
    return np.array(
        [value for each in designs for key in ("nr", "sd") for value in each["per_path"].get(key, [])], float
    )


if __name__ == "__main__":
    print_table(["run", _RELEASE, "now", "largest change in NR or SD"], rows(sys.argv[1:] or list(_COMMANDS)))
