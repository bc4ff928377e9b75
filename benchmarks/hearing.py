"""What weighting the noise wins, and what the limits of real parts cost: `python -m benchmarks.hearing [PART ...]`."""

import dataclasses
import sys
from collections.abc import Iterator

import numpy as np

import torch_ssanc as ssanc
from benchmarks.earbud import PLAIN, RATE
from benchmarks.measuring import DATA
from benchmarks.tables import write_table

_TALKER = {"design.alpha": 1, "design.weighting": "importance"}
_SCENES = {
    "simulated, 4 outer microphones": "default",
    "measured, 2 outer microphones": DATA / "reference" / "reference.yaml",
}
_PARTS = ssanc.Tolerance(gain=1, delay=5)
_CASES = {
    "20 dB of gain, 6 dB of overshoot": ({}, None),
    "the same, with hiss under -10 dB and parts within 1 dB and 5 µs": ({"hiss": -10}, _PARTS),
    "the first, with at most 10 dB of gain below 10 Hz": ({"gain": [[10, 10], [40, 20]]}, None),
}


def weighting() -> None:
    def rows() -> Iterator[list[str]]:
        for name, config in _SCENES.items():
            problem = ssanc.Problem.load(config, _TALKER)
            ears = problem.ears
            for curve in ("flat", "half_a", "a"):
                spec = dataclasses.replace(problem.spec, noise_weighting=curve)
                control = ssanc.stabilize(problem.scene, ears.at(ears.design), spec, guard=ears.guard, sd_target=-8)
                metrics = ["sd", "nr", "nr_a", "snr_gain", "estoi"]
                scores = ssanc.evaluate(control, problem.evaluation_scene, ears.at(ears.held_out), metrics=metrics)
                means = [f"{scores[metric].mean():.{3 if metric == 'estoi' else 1}f}" for metric in metrics]
                yield [name, f"`{curve}`", *means]

    write_table("weighting", ["scene", "noise weighting", "SD", "NR", "NR (A)", "SNR gain", "ESTOI gain"], rows())


def parts() -> None:
    problem = ssanc.Problem.load(PLAIN)
    ears, metrics = problem.ears, ["nr", "nr_a", "isolation_a", "hiss", "overshoot"]
    folds = np.random.default_rng(0).permutation(ears.people.max() + 1)[ears.people] % 5

    def scored(unseen: np.ndarray, limits: ssanc.Limits, tolerance: ssanc.Tolerance | None) -> np.ndarray:
        seen, chip = ears.at(np.setdiff1d(np.arange(len(ears)), unseen)), ssanc.Chip(6, RATE)
        asked = {"guard": ears.guard_ears, "limits": limits, "tolerance": tolerance}
        control = ssanc.design_biquads(problem.scene, seen, problem.spec, chip, **asked)
        scores = ssanc.evaluate(control, problem.evaluation_scene, ears.at(unseen), metrics=metrics)
        return np.array([scores[metric] for metric in metrics])

    def rows() -> Iterator[list[str]]:
        for name, (changes, tolerance) in _CASES.items():
            limits = dataclasses.replace(problem.limits, **changes)
            pooled = np.hstack([scored(np.flatnonzero(folds == fold), limits, tolerance) for fold in range(5)])
            nr, nr_a, isolation, hiss, overshoot = pooled[:, np.isfinite(pooled[0])]
            reductions = [f"{each.mean():.1f} ({each.min():.1f})" for each in (nr_a, nr)]
            rest = [f"{each:.1f}" for each in (isolation.mean(), hiss.mean(), overshoot.max())]
            yield [name, *reductions, *rest, str(np.isnan(pooled[0]).sum())]

    headings = ["NR (A) (worst ear)", "NR (worst ear)", "isolation (A)", "hiss", "overshoot", "ears that howl"]
    write_table("parts", ["limits", *headings], rows())


if __name__ == "__main__":
    for part in sys.argv[1:] or ["weighting", "parts"]:
        {"weighting": weighting, "parts": parts}[part]()
