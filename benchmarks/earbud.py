"""The whole program in fixed-point C, in the closed loop on the measured earbud's held-out ears.

`python -m benchmarks.earbud [CHECK ...]` designs the modes and takes about ten minutes. Set `SSANC_RUN` to keep them in
that folder.
"""

import functools
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

import torch_ssanc as ssanc
from benchmarks.measuring import DATA, print_table
from tests.torch_ssanc.export import sounds
from tests.torch_ssanc.export.compiled_program import BLOCK, CompiledProgram, Trace
from torch_ssanc.numerics.resampling import resample_audio

PLAIN, RATE, LEVEL = DATA / "plain" / "plain.yaml", 192_000, -20.0
_MODES = {
    "cancel": {"chip.shapes": 4},
    "hear_through": {"design.hear_through": True, "chip.biquads": [6, 0], "limits.overshoot": None},
}
Rows = Iterator[list[str]]


def measured_program(scratch: Path) -> ssanc.Program:
    folder = Path(os.environ.get("SSANC_RUN", scratch / "run"))
    if not folder.exists():
        ssanc.fit(PLAIN, {"chip": ssanc.Chip(6, RATE), "chip.music": 4, "modes": _MODES}).save(folder)
    return ssanc.Program.load(folder, protect=True)


class Bench:
    def __init__(self, folder: Path) -> None:
        problem = ssanc.Problem.load(PLAIN)
        ears, self.program = problem.ears, measured_program(folder)
        self.device = CompiledProgram(self.program, folder, bits=32, paths=ears.at(ears.design), scene=problem.scene)
        self.measured = [ears.at(index) for index in ears.held_out]
        self.ears = [ear.at_rate(RATE) for ear in self.measured]
        traffic = problem.evaluation_scene.noise[0]
        self.traffic = sounds.peaking_at(LEVEL, resample_audio(traffic, problem.scene.sample_rate, RATE))

    def run(self, outside: np.ndarray, ear: ssanc.Ears, mode: str = "cancel", **events: object) -> Trace:
        """The mode is in place after 0.1 s."""
        x = np.stack([outside, leakage(outside, ear)])
        return self.device.run(x, ear.secondary[0], **{"modes": {0: mode}} | events)

    def hear_through(self) -> Rows:
        outside, bands = sounds.peaking_at(LEVEL, sounds.pink(2 * RATE, RATE)), sounds.thirds(100, 8000)
        levels = functools.partial(sounds.band_levels, rate=RATE, centres=bands)
        errors = [levels(self.run(outside, ear, "hear_through").inner[RATE // 4 :]) for ear in self.ears]
        errors = np.array(errors) - levels(outside[RATE // 4 :])
        yield ["hear-through: worst band's mean error", f"{np.abs(errors.mean(0)).max():.2f} dB"]
        yield ["hear-through: RMS over ears and bands", f"{np.sqrt(np.mean(errors**2)):.2f} dB"]

    def music(self) -> Rows:
        music, bands = sounds.peaking_at(LEVEL, sounds.pink(2 * RATE, RATE)), sounds.thirds(50, 10_000)

        def levels(ear: ssanc.Ears, mode: str) -> np.ndarray:
            return sounds.band_levels(self.run(0 * music, ear, mode, music=music).inner[RATE // 4 :], RATE, bands)

        errors = np.mean([levels(ear, "cancel") - levels(ear, "off") for ear in self.ears], axis=0)
        yield ["music while cancelling: worst band's mean error", f"{np.abs(errors).max():.2f} dB"]

    def switch(self) -> Rows:
        outside, start, excess, left = self.traffic[: 4 * RATE // 5], RATE // 2, [], []
        powers = functools.partial(sounds.running_band_powers, rate=RATE, centres=sounds.thirds(50, 10_000))
        during, after = slice(start, start + RATE // 8), slice(start + RATE // 10, start + RATE // 8)
        for ear in self.ears:
            steady = {
                mode: powers(self.run(outside, ear, mode).inner)[:, during].max(-1) for mode in self.program.names
            }
            for old in steady:
                for new in steady.keys() - {old}:
                    trace = self.run(outside, ear, modes={0: old, start: new})
                    excess.append(np.max(powers(trace.inner)[:, during].max(-1) / np.maximum(steady[old], steady[new])))
                    left += [np.abs(trace.loudspeaker[after]).max()] if new == "off" else []
        yield ["a switch: loudest band over the louder mode", f"{10 * np.log10(max(excess)):.2f} dB"]
        yield ["a switch to off: the loudspeaker after 100 ms", f"{max(left):g}"]

    def howl(self) -> Rows:
        """In quiet the peak is the howl. In traffic it is sought above the rumble, in windows of 20 ms."""
        start, bands = RATE // 2, sounds.thirds(630, 16_000)
        faults = {
            "12 dB more gain": [4 * ear.secondary[0] for ear in self.ears],
            "delay": map(self._late, self.measured),
        }
        for name, paths in faults.items():
            quiet, loud = [], []
            for ear, path in zip(self.ears, paths, strict=True):
                trace = self.run(self.traffic[: 4 * RATE] / 30, ear, changes={start: path})
                quiet.append(np.abs([trace.loudspeaker, trace.inner])[:, start + RATE // 10 :].max(-1))
                outside = self.traffic[: 4 * RATE]
                heard = self.run(outside, ear, changes={start: path}).inner, leakage(outside, ear)
                powers = [sounds.running_band_powers(each[::4], RATE // 4, bands) for each in heard]
                loud.append(np.array(powers)[..., (start + RATE // 10) // 4 + 960 :].max((1, 2)))
            speaker, inner = 20 * np.log10(np.max(quiet, axis=0))
            yield [f"{name}, in quiet: peak from 100 ms on, loudspeaker / ear", f"{speaker:.1f} / {inner:.1f} dB FS"]
            on, off = 10 * np.log10(np.max(loud, axis=0))
            yield [f"{name}, in traffic: loudest band at the ear / with the control off", f"{on:.1f} / {off:.1f} dB FS"]

    def _late(self, ear: ssanc.Ears) -> np.ndarray:
        """With the fewest whole samples of delay at which it howls."""
        late = (ear.replace(secondary=np.pad(ear.secondary, [(0, 0), (delay, 0)])) for delay in range(1, 50))
        control = self.program.first.fixed()
        return next(each for each in late if not ssanc.stability(control, each).stable[0]).at_rate(RATE).secondary[0]

    def no_false_alarm(self) -> Rows:
        acted, runs = 0, 0
        for index, file in enumerate(sorted((DATA / "audio").iterdir())):
            audio, rate = soundfile.read(file, always_2d=True)
            outside = sounds.peaking_at(LEVEL, resample_audio(audio[:, 0], rate, RATE))
            music = sounds.peaking_at(LEVEL, sounds.music(len(outside), RATE, index))
            cases = [(outside, None), (0 * outside, outside), (0 * outside, music), (outside, music)]
            for number, (sound, played) in enumerate(cases):
                for mode in self.program.modes:
                    ear = self.ears[(4 * index + number) % len(self.ears)]
                    acted, runs = acted + (self.run(sound, ear, mode, music=played).gain.min() < 1), runs + 1
        yield ["speech, noise and music: runs in which the protection acted", f"{acted} of {runs}"]

    def overload(self) -> Rows:
        outside, returns, losses, hit = self.traffic[: 3 * RATE], [], [], 0
        wave = np.zeros(3 * RATE)
        wave[RATE // 2 : 3 * RATE // 2] = 0.9 * np.sin(2 * np.pi * 5 * np.arange(RATE) / RATE)
        for ear in self.ears:
            calm, trace = self.run(outside, ear), self.run(outside + wave, ear)
            hit += trace.gain.min() < 1
            returns.append(np.max(np.flatnonzero(trace.gain < 1), initial=0) * BLOCK / RATE - 1.5)
            losses.append(sounds.decibels(trace.inner[-RATE // 2 :]) - sounds.decibels(calm.inner[-RATE // 2 :]))
        yield [f"5 Hz, which overloads {hit} ears: full gain again after", f"{max(returns):.2f} s"]
        yield ["and from 1 s after it, louder than without it by", f"{max(losses):.2f} dB"]


def leakage(outside: np.ndarray, ear: ssanc.Ears) -> np.ndarray:
    return signal.oaconvolve(outside, ear.primary[0])[: len(outside)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch))
        checks = sys.argv[1:] or ["hear_through", "music", "switch", "howl", "overload", "no_false_alarm"]
        print_table(["check", "result"], (row for check in checks for row in getattr(bench, check)()))
