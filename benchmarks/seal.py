"""Adapting to the seal on the measured earbud, against tuned baselines: `python -m benchmarks.seal [PART ...]`.

Every filter is scored on the same audio, from 2 s on. All parts take about a quarter of an hour.
"""

import dataclasses
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from scipy import cluster, signal

import torch_ssanc as ssanc
from benchmarks.earbud import PLAIN, RATE, leakage
from benchmarks.measuring import DATA, print_table, timed
from tests.torch_ssanc.export.compiled_program import CompiledProgram
from torch_ssanc.acoustics.bands import weighting_taps
from torch_ssanc.numerics.resampling import resample_audio
from torch_ssanc.results.adaptation import held_still, seal_course
from torch_ssanc.scoring.adapting import SETTLING

CHIP, Rows = ssanc.Chip(6, RATE), Iterator[list[str]]
_SCORES = ["NR (A)", "worst ear", "NR (A), restaurant", "NR", "overshoot", "unstable"]


class OneGain(ssanc.AdaptiveFilter):
    """Its one shape is the fixed feedforward cascade itself."""

    def shape_responses(self, frequencies: np.ndarray) -> np.ndarray:
        return self.fixed().stages().at(2 * np.pi * frequencies / self.sample_rate)[:1]


class Bench:
    def __init__(self) -> None:
        self.problem = ssanc.Problem.load(PLAIN)
        self.ears, self.scene = self.problem.ears, self.problem.evaluation_scene
        audio, rate = soundfile.read(DATA / "audio" / "coffee-shop.ogg", always_2d=True)
        noise = resample_audio(audio[: 12 * rate, 0], rate, self.scene.sample_rate)
        self.restaurant = ssanc.Scene.from_noise(noise, sample_rate=self.scene.sample_rate)
        untrained, (self.fixed, self.start) = timed(lambda: self.designs(self.ears.design, training_steps=0), 1, False)
        seconds, (_, self.trained) = timed(lambda: self.designs(self.ears.design), 1, False)
        self.seconds = seconds - untrained

    def designs(self, rows: np.ndarray, **chip: int) -> tuple[ssanc.BiquadFilter, ssanc.AdaptiveFilter]:
        """The fixed and the adaptive filter, designed on the ears at `rows`."""
        changes = {"chip": CHIP, "chip.shapes": 4, "paths.holdout": np.setdiff1d(np.arange(len(self.ears)), rows)}
        changes |= {f"chip.{key}": value for key, value in chip.items()}
        filters = ssanc.fit(self.problem, changes | {"refine.iterations": 0}).filters
        return filters["biquads"], filters["adaptive"]

    def scores(self, control: ssanc.AdaptiveFilter | ssanc.BiquadFilter, rows: np.ndarray) -> np.ndarray:
        """`(4, ears)`: NR (A), the same in restaurant noise, NR and overshoot."""
        if isinstance(control, ssanc.BiquadFilter):
            control = held_still(self.trained, control)
        street = ssanc.evaluate(control, self.scene, self.ears.at(rows), metrics=["nr_a", "nr", "overshoot"])
        restaurant = ssanc.evaluate(control, self.restaurant, self.ears.at(rows), metrics=["nr_a"])["nr_a"]
        return np.array([street["nr_a"], restaurant, street["nr"], street["overshoot"]])

    def baselines(self) -> Rows:
        design, held_out = self.ears.design, self.ears.held_out
        promises = {"guard": self.ears.guard, "limits": self.problem.limits}
        larger = [
            ssanc.design_biquads(self.problem.scene, self.ears[design], spec, ssanc.Chip((14, 6), RATE), **promises)
            for spec in (self.problem.spec, dataclasses.replace(self.problem.spec, noise_weighting="half_a"))
        ]
        gains = [self._one_gain(width) for width in (0.1, 0.2, 0.4)]
        filters = {
            "fixed, 6 + 6 biquads": self.fixed,
            "fixed, 14 + 6": larger[0],
            "fixed, 14 + 6, `noise_weighting: half_a`": larger[1],
            "one adapted gain": max(gains, key=lambda control: self.scores(control, design[::3])[0].mean()),
            "4 shapes, closed form": self.start,
            f"4 shapes, trained in {self.seconds:.0f} s": self.trained,
        }
        for name, control in filters.items():
            yield _row(f"{name} ({control.multiplications() / 1e6:.1f} M/s)", self.scores(control, held_out))
        yield _row("the best of 8 stored filters", self._best_of_eight())

    def _one_gain(self, width: float) -> OneGain:
        """It may pass the gain limit, which favours it."""
        poles, none, plant = self.start.poles, 0 * self.start.offset, self.start.plant
        return OneGain(self.fixed.sos, poles, none, none[None], [[-width, width]], plant, sample_rate=RATE)

    def _best_of_eight(self) -> np.ndarray:
        """Each is designed for a cluster of the design ears. The device may try all on the same first 2 s."""
        design, held_out, rate = self.ears.design, self.ears.held_out, self.scene.sample_rate
        bins = np.geomspace(100, 2000, 20).astype(int)
        ears = self.ears.at(design)
        ideal = np.log((np.fft.rfft(ears.primary, rate) / np.fft.rfft(ears.secondary, rate))[:, bins])
        features = np.hstack([ideal.real, np.unwrap(ideal.imag)])
        groups = cluster.hierarchy.fcluster(cluster.hierarchy.ward(features), 8, "maxclust")
        spec = dataclasses.replace(self.problem.spec, noise_weighting="half_a")
        shared = {"guard": self.ears.checked_ears(design), "limits": self.problem.limits}
        stored = [
            ssanc.design_biquads(self.problem.scene, self.ears.at(design[groups == group]), spec, CHIP, **shared)
            for group in range(1, 9)
        ]
        scores = np.array([self.scores(control, held_out) for control in stored])  # (filters, 4, ears)

        def chosen_in(scene: ssanc.Scene) -> np.ndarray:
            opening = ssanc.Scene.from_noise(scene.noise[0, : round(SETTLING * rate)], sample_rate=rate)
            tried = [ssanc.evaluate(each, opening, self.ears.at(held_out), metrics=["nr_a"])["nr_a"] for each in stored]
            return scores[np.nanargmax(tried, axis=0), :, np.arange(len(held_out))].T

        best = chosen_in(self.scene)
        best[1] = chosen_in(self.restaurant)[1]
        return best

    def sides(self) -> Rows:
        for parity, side in enumerate(("left", "right")):
            design, held_out = (rows[rows % 2 == parity] for rows in (self.ears.design, self.ears.held_out))
            fixed, trained = self.designs(design)
            yield _row(f"{side} ears alone, fixed", self.scores(fixed, held_out))
            yield _row(f"{side} ears alone, adaptive", self.scores(trained, held_out))

    def folds(self) -> Rows:
        people, scores = np.arange(len(self.ears.paths)) // 2, []
        folds = np.random.default_rng(0).permutation(people.max() + 1)[people] % 5
        for fold in range(5):
            fixed, trained = self.designs(np.flatnonzero(folds != fold))
            scores.append([self.scores(control, np.flatnonzero(folds == fold)) for control in (fixed, trained)])
        for name, pooled in zip(("fixed", "adaptive"), np.concatenate(scores, axis=-1), strict=True):
            yield _row(f"5 folds, all 46 ears, {name}", pooled)

    def in_time(self) -> Rows:
        """Prints two figures, and has no rows."""
        ears, rate = [self.ears.at(index) for index in self.ears.held_out], self.scene.sample_rate
        scene, times = ssanc.Scene.from_noise(np.tile(self.scene.noise[0, : 4 * rate], 3), sample_rate=rate), []
        for old, new in zip(ears, ears[3:] + ears[:3], strict=True):
            changing, staying = (seal_course({"": self.trained}, scene, first, new).levels[""] for first in (old, new))
            behind = np.convolve((staying - changing)[40:80], np.ones(3) / 3, "same") > 1  # windows of 0.1 s
            times.append(0.1 * (np.max(np.flatnonzero(behind), initial=-1) + 1))
        print(
            f"From one ear to another, within 1 dB after: median {np.median(times):.1f} s, longest {max(times):.1f} s"
        )
        outside = resample_audio(self.scene.noise[0], rate, RATE)
        outside *= 0.1 / np.abs(outside).max()
        with tempfile.TemporaryDirectory() as folder:
            program, checked = ssanc.Program({"on": self.trained}), self.ears.at(self.ears.design)
            device = CompiledProgram(program, Path(folder), bits=32, paths=checked)
            in_c = [_reduction(device, outside, ear.at_rate(RATE)) for ear in ears]
        difference = np.abs(in_c - self.scores(self.trained, self.ears.held_out)[0]).max()
        print(f"NR (A) in fixed-point C differs from Python's by up to {difference:.2f} dB")
        yield from ()


def _reduction(device: CompiledProgram, outside: np.ndarray, ear: ssanc.Ears) -> float:
    off = leakage(outside, ear)
    on = device.run(np.stack([outside, off]), ear.secondary[0]).inner
    before, after = (signal.oaconvolve(x[round(SETTLING * RATE) :], weighting_taps("a", RATE)) for x in (off, on))
    return 10 * np.log10(np.sum(before**2) / np.sum(after**2))


def _row(name: str, scores: np.ndarray) -> list[str]:
    nr_a, restaurant, nr, overshoot = scores[:, np.isfinite(scores[0])]
    figures = [nr_a.mean(), nr_a.min(), restaurant.mean(), nr.mean(), overshoot.max()]
    return [name, *(f"{figure:.1f}" for figure in figures), str(np.isnan(scores[0]).sum())]


if __name__ == "__main__":
    bench, parts = Bench(), sys.argv[1:] or ["baselines", "sides", "folds", "in_time"]
    print_table(["filter", *_SCORES], (row for part in parts for row in getattr(bench, part)()))
