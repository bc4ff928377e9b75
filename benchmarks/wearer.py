"""`python -m benchmarks.wearer`: personalization on the held-out ears of the measured earbud."""

import dataclasses
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import signal

import torch_ssanc as ssanc
from benchmarks.measuring import DATA
from benchmarks.tables import write_table


def rows(problem: ssanc.Problem, mu: float) -> Iterator[list[str]]:
    scene, ears, spec = problem.scene, problem.ears, dataclasses.replace(problem.spec, mu=mu)
    robust, paths = ssanc.stabilize(scene, ears.paths[ears.design], spec, guard=ears.guard), ears.paths[ears.held_out]

    def scored(filters: list[ssanc.ControlFilter]) -> dict[str, np.ndarray]:
        each = [ssanc.evaluate(f, problem.evaluation_scene, path) for f, path in zip(filters, paths, strict=True)]
        values = {name: np.concatenate([scores[name] for scores in each]) for name in ("nr", "sd")}
        return values | {"margin": np.concatenate([scores.margin for scores in each])}

    matched = scored([ssanc.design(scene, path, spec) for path in paths])

    def row(label: str, scores: dict[str, np.ndarray], kept: str = "") -> list[str]:
        gap, unstable = scores["nr"] - matched["nr"], np.isnan(scores["nr"]).sum()
        means = [f"{np.nanmean(scores['sd']):.1f}", f"{np.nanmean(gap):+.1f} ({np.nanmin(gap):+.1f})"]
        return [label, *means, str(unstable), f"{scores['margin'].min():.2f}", kept]

    yield row("stabilized", scored([robust] * len(paths)))
    yield row("matched", matched)
    for level, guard in ((10, None), (0, None), (-10, None), (10, ears.guard)):
        rng, filters = np.random.default_rng(0), []
        for index, path in enumerate(paths):
            leakage = scene.mixture[-1, index * 25_000 :][: scene.sample_rate]
            probe = rng.standard_normal(len(leakage))
            at_ear = signal.fftconvolve(probe, path)[: len(probe)]
            gain = 10 ** (level / 20) * leakage.std() / at_ear.std()
            with warnings.catch_warnings(action="ignore", category=ssanc.DesignWarning):
                filters.append(
                    ssanc.personalize(robust, scene, spec, gain * probe, leakage + gain * at_ear, guard=guard)
                )
        kept = str(sum(not control.record["personalized"] for control in filters))
        yield row(f"probe at {level:+d} dB" + ("" if guard is None else ", with guard paths"), scored(filters), kept)


if __name__ == "__main__":
    reference = ssanc.Problem.load(DATA / "reference" / "reference.yaml")
    headings = ["filter", "SD", "NR less matched: mean (worst)", "ears that howl", "least margin", "probes refused"]
    write_table("wearer", headings, rows(reference, 10))
