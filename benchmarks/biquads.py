"""Biquads on the measured earbud's held-out ears, over seeds and in fixed-point C: `python -m benchmarks.biquads`."""

import dataclasses
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torch_ssanc as ssanc
from benchmarks.measuring import DATA, print_table, timed
from tests.torch_ssanc.export.compiled import CompiledFilter

_METRICS = ("nr", "sd", "snr_gain", "overshoot")
_CASES = {
    "plain": (DATA / "plain" / "plain.yaml", {}, ssanc.Chip(6, 192_000)),
    "talker": (DATA / "reference" / "reference.yaml", {"design.mu": 1, "design.delay": 16}, ssanc.Chip(8)),
}


def rows() -> Iterator[list[str]]:
    for case, (file, flags, chip) in _CASES.items():
        problem = ssanc.Problem.load(file, flags)
        ears = problem.ears
        given = (problem.scene, ears.at(ears.design), problem.spec)
        shared = {"guard": ears.guard_ears, "limits": problem.limits}
        design = functools.partial(ssanc.design_biquads, *given, **shared)
        designs = {
            "stabilized FIR": functools.partial(ssanc.stabilize, *given, **shared),
            "biquads, closed form": functools.partial(design, chip, starts=0),
            **{f"biquads, seed {seed}": functools.partial(design, chip, seed=seed) for seed in range(5)},
            "biquads at 384 kHz": functools.partial(design, dataclasses.replace(chip, sample_rate=384_000)),
        }
        for name, make in designs.items():
            seconds, control = timed(make, 1, warm_up=False)
            scores = ssanc.evaluate(control, problem.evaluation_scene, ears.at(ears.held_out), metrics=_METRICS)
            nr, sd, snr = (f"{scores[metric].mean():.2f}".replace("nan", "") for metric in _METRICS[:3])
            worst = [f"{scores['nr'].min():.1f}", sd, snr, f"{scores['overshoot'].max():.1f}"]
            loop = [f"{control.record['stability']['margin']:.3f}", str(np.sum(~scores.stable))]
            in_c = " / ".join(f"{_in_c(problem, control, bits):.2f}" for bits in (None, 32)) if "seed 0" in name else ""
            yield [case, name, nr, *worst, *loop, f"{control.multiplications() / 1e6:.1f}", f"{seconds:.1f}", in_c]


def _in_c(problem: ssanc.Problem, control: ssanc.BiquadFilter, bits: int | None) -> float:
    """Mean NR of the compiled export in the closed loop, with the noise peaking 20 dB under full scale."""
    scene, reductions = problem.evaluation_scene, []
    with tempfile.TemporaryDirectory() as folder:
        device = CompiledFilter(
            control, Path(folder), bits=bits, paths=problem.ears.at(problem.ears.design), scene=problem.scene
        )
        for index in problem.ears.held_out:
            x, ear = scene.noise.copy(), problem.ears.at(index)
            x[-1] = ssanc.render(control.scaled(np.zeros(control.channels)), x, ear, reference=scene.reference)
            x *= 0.1 / np.abs(x).max()
            heard = device.simulate(x, ear.secondary[0], sample_rate=scene.sample_rate)
            reductions.append(10 * np.log10(np.sum(x[-1] ** 2) / np.sum(heard**2)))
    return float(np.mean(reductions))


if __name__ == "__main__":
    scores = ["NR", "worst ear", "SD", "SNR gain", "overshoot", "margin", "unstable"]
    print_table(["scene", "filter", *scores, "million mult./s", "seconds", "NR in C, float / fixed"], rows())
