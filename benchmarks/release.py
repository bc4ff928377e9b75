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

from benchmarks.measuring import DATA, print_table, timed

_RELEASE, _ROOT = "97d143f", Path(__file__).parents[1]
_REFERENCE, _PLAIN = DATA / "reference" / "reference.yaml", DATA / "plain" / "plain.yaml"
_COMMANDS = {
    "quick": ["fit", "--config", "quick"],
    "default": ["fit"],
    "reference": ["fit", "--config", _REFERENCE],
    "plain": ["fit", "--config", _PLAIN, "--chip.biquads", "6", "--chip.sample_rate", "192000"],
    "study": ["study", "--config", _REFERENCE],
}


def rows(parts: list[str]) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        old, out = Path(folder, "old"), Path(folder, "out")
        old.mkdir()
        archive = subprocess.check_output(["git", "archive", _RELEASE], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)

        def run(tree: Path, name: str, *flags: str | Path) -> tuple[float, np.ndarray]:
            """The seconds, and every design's NR and SD on every ear."""
            words = [sys.executable, "-m", f"training.{name}", "--out", out, "--overwrite", *flags]
            seconds, _ = timed(lambda: subprocess.run(words, cwd=tree, check=True, capture_output=True), 1, False)
            designs = json.loads((out / "metrics.json").read_text())["designs"].values() if name == "fit" else []
            return seconds, np.array(
                [value for each in designs for key in ("nr", "sd") for value in each["per_path"].get(key, [])], float
            )

        for tree in (old, _ROOT):  # compiles the kernels
            run(tree, *_COMMANDS["quick"])
        for part in parts:
            (before, expected), (now, scores) = (run(tree, *_COMMANDS[part]) for tree in (old, _ROOT))
            change = f"{np.nanmax(np.abs(scores - expected)):.0e} dB" if scores.size else ""
            yield [part, f"{before:.1f} s", f"{now:.1f} s", change]


if __name__ == "__main__":
    print_table(["run", _RELEASE, "now", "largest change in NR or SD"], rows(sys.argv[1:] or list(_COMMANDS)))
