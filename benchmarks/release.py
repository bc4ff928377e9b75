"""Whole commands against commit 0587fe4, in turn and on the same data: `python -m benchmarks.release [fit ...]`.

It needs the git history and the measured data, and takes a quarter of an hour.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .measuring import DATA, print_table, relative_error, timed

_RELEASE, _ROOT, _REFERENCE = "0587fe4", Path(__file__).parents[1], DATA / "reference" / "reference.yaml"
# Each runs under both trees, and prints its seconds and its result.
_PRELUDE = f"""
import json, time, numpy as np, torch_ssanc as ssanc
from training.loading import load_config
from training.problem import load_problems
def report(function):
    times = []
    for _ in range(4):
        start = time.perf_counter(); result = function(); times.append(time.perf_counter() - start)
    print(json.dumps([np.median(times[1:]), result]))
config = load_config({str(_REFERENCE)!r})
"""
_REFINE = """
[problem] = load_problems(config)
scene, spec, ears = problem.scene, problem.spec, problem.ears
paths = ears.paths[ears.design]
start = ssanc.stabilize(scene, paths, spec, guard=ears.guard)
try:
    from training.refinement import refine
    run = lambda: refine(start, scene, paths, spec, guard=ears.guard)
except ImportError:
    from training.refine import refine
    run = lambda: refine(problem, ears.design, start, config.refine, config.trainer).control
cost = ssanc.ExpectedCost(scene, spec)
report(lambda: cost(run(), paths).item())
"""
_SIMULATE = """
control, path = ssanc.load("paper-refined"), ssanc.simulated_paths()[0]
x = np.random.default_rng(0).normal(size=(5, 400_000))
report(lambda: ssanc.simulate(control, x, path)[::97].tolist())
"""


def rows(parts: list[str]) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        old, out = Path(folder, "old"), Path(folder, "out")
        old.mkdir()
        subprocess.run(
            ["tar", "-x", "-C", old], input=subprocess.check_output(["git", "archive", _RELEASE], cwd=_ROOT), check=True
        )

        def command(tree: Path, name: str, *flags: str, repeats: int = 1) -> float:
            words = [
                sys.executable,
                "-m",
                f"training.{name}",
                "--out",
                out,
                "--overwrite",
                "--config",
                _REFERENCE,
                *flags,
            ]
            return timed(
                lambda: subprocess.run(words, cwd=tree, check=True, stdout=subprocess.DEVNULL), repeats, False
            )[0]

        def scores() -> np.ndarray:
            designs = json.loads((out / "metrics.json").read_text())["designs"]
            names = ("nr", "sd", "snr_gain", "pesq", "estoi", "power", "amplification")
            return np.array(
                [[designs[key]["per_path"][name] for name in names] for key in ("analytic", "stabilized")], float
            )

        def script(code: str) -> list[tuple[float, object]]:
            return [
                json.loads(subprocess.check_output([sys.executable, "-c", _PRELUDE + code], cwd=tree))
                for tree in (old, _ROOT)
            ]

        for tree in (old, _ROOT):  # compiles the kernels
            command(tree, "fit", "--refine.iterations", "0", "--evaluate.metrics", "nr")
        if "fit" in parts:
            before, expected = command(old, "fit", repeats=3), scores()
            for what, flags in (
                ("the same outputs", ["--evaluate.baselines", "false"]),
                ("with baselines and figures", []),
            ):
                now = command(_ROOT, "fit", *flags, repeats=3)
                yield _row(
                    f"`fit`, {what}",
                    before,
                    now,
                    f"closed forms' scores within {np.nanmax(np.abs(scores() - expected)):.0e}",
                )
        if "refine" in parts:
            (before, reached), (now, cost) = script(_REFINE)
            yield _row("refinement", before, now, f"objective {cost:.3f} against {reached:.3f}")
        if "simulate" in parts:
            (before, expected), (now, heard) = script(_SIMULATE)
            yield _row(
                "`simulate`, 10 s at the paper's size", before, now, f"within {relative_error(heard, expected):.0e}"
            )
        if "study" in parts:
            yield _row("`study`, all defaults", command(old, "study"), command(_ROOT, "study"), "")


def _row(what: str, before: float, now: float, result: str) -> list[str]:
    return [what, f"{before:.3g} s", f"{now:.3g} s", f"{before / now:.1f} x", result]


if __name__ == "__main__":
    print_table(
        ["work", _RELEASE, "now", "faster", "result"], rows(sys.argv[1:] or ["fit", "refine", "simulate", "study"])
    )
