"""Biquads against FIR filters on the measured earbud's held-out ears: `python -m benchmarks.biquads`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torch_ssanc as ssanc
from benchmarks.measuring import DATA
from benchmarks.tables import write_table
from tests.torch_ssanc.export.compiled import CompiledFilter

_METRICS = ("nr", "nr_a", "sd", "overshoot")
_CASES = {
    "plain cancelling; 6 + 6 at 192 kHz": (DATA / "plain" / "plain.yaml", {}, ssanc.Chip(6, 192_000)),
    "talker at mu = 1; 8 a channel": (
        DATA / "reference" / "reference.yaml",
        {"design.mu": 1, "design.delay": 16},
        ssanc.Chip(8),
    ),
}


def rows() -> Iterator[list[str]]:
    for case, (file, changes, chip) in _CASES.items():
        result = ssanc.fit(file, changes | {"chip": chip})
        problem = result.problem
        for name, title in {"stabilized": "FIR, closed form", "refined": "FIR, refined", "biquads": "biquads"}.items():
            control, unseen = result.filters[name], problem.ears[problem.ears.held_out]
            scores = ssanc.evaluate(control, problem.evaluation_scene, unseen, metrics=_METRICS)
            nr, nr_a, sd, overshoot = (scores[metric][scores.stable] for metric in _METRICS)
            means = [f"{nr.mean():.1f} ({nr.min():.1f})", f"{nr_a.mean():.1f}", f"{sd.mean():.1f}".replace("nan", "")]
            in_c = f"{_in_c(problem, control):.1f}" if name == "biquads" else ""
            millions = f"{control.multiplications() / 1e6:.1f}"
            yield [case, title, *means, f"{overshoot.max():.1f}", millions, in_c, str(np.sum(~scores.stable))]


def _in_c(problem: ssanc.Problem, control: ssanc.BiquadFilter) -> float:
    """Mean NR of the fixed-point export in the closed loop, with the noise peaking 20 dB under full scale."""
    scene, reductions = problem.evaluation_scene, []
    with tempfile.TemporaryDirectory() as folder:
        device = CompiledFilter(
            control, Path(folder), bits=32, paths=problem.ears.at(problem.ears.design), scene=problem.scene
        )
        for index in problem.ears.held_out:
            x, ear = scene.noise.copy(), problem.ears.at(index)
            x[-1] = ssanc.render(control.scaled(np.zeros(control.channels)), x, ear, reference=scene.reference)
            x *= 0.1 / np.abs(x).max()
            heard = device.simulate(x, ear.secondary[0], sample_rate=scene.sample_rate)
            reductions.append(10 * np.log10(np.sum(x[-1] ** 2) / np.sum(heard**2)))
    return float(np.mean(reductions))


if __name__ == "__main__":
    scores = ["NR (worst ear)", "NR (A)", "SD", "overshoot", "million mult./s", "NR in fixed-point C", "ears that howl"]
    write_table("biquads", ["job", "filter", *scores], rows())
