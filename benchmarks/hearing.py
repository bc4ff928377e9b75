"""What weighting the noise wins, and what the limits of real parts cost: `python -m benchmarks.hearing [PART ...]`."""

import dataclasses
import sys
from collections.abc import Iterator

import numpy as np

import torch_ssanc as ssanc
from benchmarks.earbud import PLAIN, RATE
from benchmarks.measuring import DATA, print_table, timed

_TALKER = {"design.alpha": 1, "design.weighting": "importance"}
_SCENES = {"simulated, 4 outer microphones": "default", "measured, 2": DATA / "reference" / "reference.yaml"}
_PARTS = ssanc.Tolerance(gain=1, delay=5)
_CASES = {
    "20 dB of gain, 6 dB of overshoot": ({}, None),
    "and hiss -10 dB, within 1 dB and 5 µs": ({"hiss": -10}, _PARTS),
    "or at most 10 dB of gain below 10 Hz": ({"gain": [[10, 10], [40, 20]]}, None),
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

    print_table(["scene", "noise weighting", "SD", "NR", "NR (A)", "SNR gain", "ESTOI gain"], rows())


def parts() -> None:
    problem = ssanc.Problem.load(PLAIN)
    ears, metrics = problem.ears, ["nr", "nr_a", "isolation_a", "hiss", "overshoot"]
    folds = np.random.default_rng(0).permutation(ears.people.max() + 1)[ears.people] % 5
    splits = {"held out": [ears.held_out], "5 folds": [np.flatnonzero(folds == fold) for fold in range(5)]}

    def scored(unseen: np.ndarray, limits: ssanc.Limits, tolerance: ssanc.Tolerance | None) -> np.ndarray:
        seen, chip = ears.at(np.setdiff1d(np.arange(len(ears)), unseen)), ssanc.Chip(6, RATE)
        asked = {"guard": ears.guard_ears, "limits": limits, "tolerance": tolerance}
        seconds, control = timed(
            lambda: ssanc.design_biquads(problem.scene, seen, problem.spec, chip, **asked), 1, False
        )
        scores = ssanc.evaluate(control, problem.evaluation_scene, ears.at(unseen), metrics=metrics)
        return np.array([*(scores[metric] for metric in metrics), np.full(len(unseen), seconds)])

    def rows() -> Iterator[list[str]]:
        for name, (changes, tolerance) in _CASES.items():
            limits = dataclasses.replace(problem.limits, **changes)
            for split, groups in splits.items():
                pooled = np.hstack([scored(unseen, limits, tolerance) for unseen in groups])
                nr, nr_a, isolation, hiss, overshoot, seconds = pooled[:, np.isfinite(pooled[0])]
                reductions = [f"{each.mean():.1f} ({each.min():.1f})" for each in (nr, nr_a)]
                rest = [f"{each:.1f}" for each in (isolation.mean(), hiss.mean(), overshoot.max(), seconds.mean())]
                yield [name, split, *reductions, *rest, str(np.isnan(pooled[0]).sum())]

    headings = ["NR (worst)", "NR (A) (worst)", "isolation (A)", "hiss", "overshoot", "seconds", "unstable"]
    print_table(["limits", "ears", *headings], rows())


if __name__ == "__main__":
    for part in sys.argv[1:] or ["weighting", "parts"]:
        {"weighting": weighting, "parts": parts}[part]()
