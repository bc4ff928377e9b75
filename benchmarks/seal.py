"""Adapting to the seal on the measured earbud, against tuned baselines: `python -m benchmarks.seal`.

Every filter is scored on the same audio, from 2 s on. It takes about twenty minutes.
"""

import dataclasses
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from scipy import cluster, signal

import torch_ssanc as ssanc
from benchmarks.earbud import PLAIN, RATE, leakage
from benchmarks.measuring import DATA
from benchmarks.tables import write_table
from tests.torch_ssanc.export.compiled_program import CompiledProgram
from torch_ssanc.acoustics.bands import weighting_taps
from torch_ssanc.numerics.resampling import resample_audio
from torch_ssanc.results.adaptation import held_still, seal_course
from torch_ssanc.scoring.adapting import SETTLING

CHIP, Rows = ssanc.Chip(6, RATE), Iterator[list[str]]
_SCORES = ["NR (A) (worst ear)", "NR (A), restaurant", "NR", "overshoot", "ears that howl"]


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
        self.fixed, self.start = self.designs(self.ears.design, training_steps=0)
        _, self.trained = self.designs(self.ears.design)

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
        spec = dataclasses.replace(self.problem.spec, noise_weighting="half_a")  # better than flat, for so many
        larger = ssanc.design_biquads(
            self.problem.scene, self.ears[design], spec, ssanc.Chip((14, 6), RATE), **promises
        )
        gains = [self._one_gain(width) for width in (0.1, 0.2, 0.4)]
        filters = {
            "fixed, 6 + 6 biquads": self.fixed,
            "fixed, 14 + 6, `noise_weighting: half_a`": larger,
            "one adapted gain": max(gains, key=lambda control: self.scores(control, design[::3])[0].mean()),
            "4 shapes, closed form": self.start,
            "4 shapes, trained": self.trained,
        }
        for name, control in filters.items():
            yield _row("held out", name, self.scores(control, held_out))
        yield _row("held out", "the best of 8 stored filters", self._best_of_eight())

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

    def folds(self) -> Rows:
        people, scores = np.arange(len(self.ears.paths)) // 2, []
        folds = np.random.default_rng(0).permutation(people.max() + 1)[people] % 5
        for fold in range(5):
            fixed, trained = self.designs(np.flatnonzero(folds != fold))
            scores.append([self.scores(control, np.flatnonzero(folds == fold)) for control in (fixed, trained)])
        for name, pooled in zip(
            ("fixed, 6 + 6 biquads", "4 shapes, trained"), np.concatenate(scores, axis=-1), strict=True
        ):
            yield _row("5 folds", name, pooled)

    def in_time(self) -> Rows:
        ears, rate = [self.ears.at(index) for index in self.ears.held_out], self.scene.sample_rate
        scene, times = ssanc.Scene.from_noise(np.tile(self.scene.noise[0, : 4 * rate], 3), sample_rate=rate), []
        for old, new in zip(ears, ears[3:] + ears[:3], strict=True):
            changing, staying = (seal_course({"": self.trained}, scene, first, new).levels[""] for first in (old, new))
            behind = np.convolve((staying - changing)[40:80], np.ones(3) / 3, "same") > 1  # windows of 0.1 s
            times.append(0.1 * (np.max(np.flatnonzero(behind), initial=-1) + 1))
        yield [
            "time to settle within 1 dB on another ear: median (longest)",
            f"{np.median(times):.1f} ({max(times):.1f}) s",
        ]
        outside = resample_audio(self.scene.noise[0], rate, RATE)
        outside *= 0.1 / np.abs(outside).max()
        with tempfile.TemporaryDirectory() as folder:
            program, checked = ssanc.Program({"on": self.trained}), self.ears.at(self.ears.design)
            device = CompiledProgram(program, Path(folder), bits=32, paths=checked)
            in_c = [_reduction(device, outside, ear.at_rate(RATE)) for ear in ears]
        difference = np.abs(in_c - self.scores(self.trained, self.ears.held_out)[0]).max()
        yield ["largest difference in NR (A) between fixed-point C and Python", f"{difference:.2f} dB"]
        millions = (f"{control.multiplications() / 1e6:.1f}" for control in (self.trained, self.fixed))
        yield ["million multiplications a second (fixed biquads alone)", "{} ({})".format(*millions)]


def _reduction(device: CompiledProgram, outside: np.ndarray, ear: ssanc.Ears) -> float:
    off = leakage(outside, ear)
    on = device.run(np.stack([outside, off]), ear.secondary[0]).inner
    before, after = (signal.oaconvolve(x[round(SETTLING * RATE) :], weighting_taps("a", RATE)) for x in (off, on))
    return 10 * np.log10(np.sum(before**2) / np.sum(after**2))


def _row(ears: str, name: str, scores: np.ndarray) -> list[str]:
    nr_a, restaurant, nr, overshoot = scores[:, np.isfinite(scores[0])]
    figures = [f"{each:.1f}" for each in (restaurant.mean(), nr.mean(), overshoot.max())]
    return [ears, name, f"{nr_a.mean():.1f} ({nr_a.min():.1f})", *figures, str(np.isnan(scores[0]).sum())]


if __name__ == "__main__":
    bench = Bench()
    write_table("seal", ["ears", "filter", *_SCORES], itertools.chain(bench.folds(), bench.baselines()))
    write_table("seal checks", ["check", "result"], bench.in_time())
