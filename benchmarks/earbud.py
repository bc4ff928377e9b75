"""The whole program in fixed-point C, in the closed loop on the measured earbud's held-out ears.

`python -m benchmarks.earbud` designs the modes and takes about five minutes. Set `SSANC_RUN` to keep them
in that folder.
"""

import functools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import signal

import torch_ssanc as ssanc
from benchmarks.measuring import DATA
from benchmarks.tables import write_table
from tests.torch_ssanc.export import sounds
from tests.torch_ssanc.export.compiled_program import CompiledProgram, Trace
from torch_ssanc.numerics.resampling import resample_audio
from torch_ssanc.scoring.own_voice import own_voice_reduction

PLAIN, RATE, LEVEL = DATA / "plain" / "plain.yaml", 192_000, -20.0
_MODES = {
    "cancel": {"chip.shapes": 4},
    "hear_through": {
        "design.hear_through": True,
        "chip.biquads": [6, 3],
        "chip.own_voice": 8,
        "limits.overshoot": None,
    },
}
Rows = Iterator[list[str]]


def measured_program(scratch: Path) -> ssanc.Program:
    folder = Path(os.environ.get("SSANC_RUN", scratch / "run"))
    if not folder.exists():
        ssanc.fit(PLAIN, {"chip": ssanc.Chip(6, RATE, high_pass=1), "chip.music": 4, "modes": _MODES}).save(folder)
    return ssanc.Program.load(folder, protect=True)


def shipped_program(scratch: Path) -> ssanc.Program:
    folder = Path(os.environ.get("SSANC_SHIPPED_RUN", scratch / "shipped"))
    if not folder.exists():
        ssanc.fit("earbud").save(folder)
    return ssanc.Program.load(folder, protect=True)


class Bench:
    def __init__(self, folder: Path) -> None:
        self.problem = problem = ssanc.Problem.load(PLAIN)
        ears, self.program = problem.ears, measured_program(folder)
        self.device = CompiledProgram(self.program, folder, bits=32, paths=ears.at(ears.design), scene=problem.scene)
        self.ears = [ears.at(index).at_rate(RATE) for index in ears.held_out]
        traffic = problem.evaluation_scene.noise[0]
        self.traffic = sounds.peaking_at(LEVEL, resample_audio(traffic, problem.scene.sample_rate, RATE))

    def run(self, outside: np.ndarray, ear: ssanc.Ears, mode: str = "cancel", **events: object) -> Trace:
        """The mode is in place, and has faded in, after 0.4 s."""
        x = np.stack([outside, leakage(outside, ear)])
        return self.device.run(x, ear.secondary[0], **{"modes": {0: mode}} | events)

    def hear_through(self) -> Rows:
        outside, bands = sounds.peaking_at(LEVEL, sounds.pink(2 * RATE, RATE)), sounds.thirds(100, 8000)
        levels = functools.partial(sounds.band_levels, rate=RATE, centres=bands)
        errors = [levels(self.run(outside, ear, "hear_through").inner[RATE // 2 :]) for ear in self.ears]
        errors = np.array(errors) - levels(outside[RATE // 2 :])
        yield [
            "hear-through against outside, 100 Hz to 8 kHz: mean error in the worst band",
            f"{np.abs(errors.mean(0)).max():.2f} dB",
        ]
        yield ["the same, as RMS over ears and bands", f"{np.sqrt(np.mean(errors**2)):.2f} dB"]

    def music(self) -> Rows:
        music, bands = sounds.peaking_at(LEVEL, sounds.pink(2 * RATE, RATE)), sounds.thirds(50, 10_000)

        def levels(ear: ssanc.Ears, mode: str) -> np.ndarray:
            return sounds.band_levels(self.run(0 * music, ear, mode, music=music).inner[RATE // 2 :], RATE, bands)

        errors = np.mean([levels(ear, "cancel") - levels(ear, "off") for ear in self.ears], axis=0)
        yield [
            "music while cancelling against the control off, 50 Hz to 10 kHz: mean error in the worst band",
            f"{np.abs(errors).max():.2f} dB",
        ]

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
        yield ["a switch of modes: largest rise of a band over the louder mode", f"{10 * np.log10(max(excess)):.2f} dB"]
        yield ["a switch to off: the loudspeaker's signal after 100 ms", f"{max(left):g}"]

    def own_voice(self) -> Rows:
        """From the frequency responses, and not from the C code."""
        ears = self.problem.ears[self.problem.ears.held_out]
        for name, control in self.program.modes.items():
            reduction = own_voice_reduction(control, ears)
            label = f"{name}: reduction of the wearer's voice, 125 to 500 Hz (worst ear)"
            yield [label, f"{reduction.mean():.1f} ({reduction.min():.1f}) dB"]


def leakage(outside: np.ndarray, ear: ssanc.Ears) -> np.ndarray:
    return signal.oaconvolve(outside, ear.primary[0])[: len(outside)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch))
        checks = bench.hear_through, bench.music, bench.switch, bench.own_voice
        write_table("earbud", ["check", "result"], (row for check in checks for row in check()))
