"""The protection in compiled C, in the closed loop: `python -m benchmarks.protection [measured] [shipped] [CHECK ...]`.

It runs on the held-out ears and with the recordings that set none of its constants; with `tuning`, on the others.
Runs alternate between float and fixed point. `SSANC_RUN` and `SSANC_SHIPPED_RUN` keep the designs in those folders.
Only a run without arguments writes the table; it takes over an hour.
"""

import itertools
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from scipy import fft

import torch_ssanc as ssanc
from benchmarks.earbud import PLAIN, RATE, leakage, measured_program, shipped_program
from benchmarks.measuring import DATA
from benchmarks.tables import print_table, side_by_side, write_table
from tests.torch_ssanc.export import sounds
from tests.torch_ssanc.export.compiled_program import BLOCK, CompiledProgram, Trace
from tests.torch_ssanc.export.sounds import decibels, peaking_at
from torch_ssanc.acoustics.bands import a_weighting
from torch_ssanc.numerics.resampling import resample_audio
from torch_ssanc.synthetic.wearing import through_bone, wind

CHECKS = (
    "howl_in_music",
    "after_a_howl",
    "howl_in_traffic",
    "faults",
    "not_a_number",
    "own_voice",
    "in_wind",
    "no_false_alarm",
    "overload",
)
HALF = RATE // 2  # a whole number of blocks
THUMP = 0.1  # of full scale
Rows = Iterator[list[str]]


def recording(file: Path, seconds: float = 5.0) -> np.ndarray:
    audio, rate = soundfile.read(file, always_2d=True)
    return np.resize(resample_audio(audio[: round(seconds * rate), 0], rate, RATE), round(seconds * RATE))


def level(amplitude: float) -> str:
    return f"{20 * np.log10(amplitude + 1e-9):.1f}"


class Bench:
    """All outer microphones hear the same sound, but for wind."""

    def __init__(self, folder: Path, device: str, tuning: bool) -> None:
        problem = ssanc.Problem.load(*((PLAIN,) if device == "measured" else ("earbud", {"modes": {}})))
        self.program = measured_program(folder) if device == "measured" else shipped_program(folder)
        self.outer = self.program.first.channels - 1
        self.measured = [problem.ears.at(index) for index in (problem.ears.design if tuning else problem.ears.held_out)]
        self.ears = [ear.at_rate(RATE) for ear in self.measured]
        with warnings.catch_warnings(action="ignore", category=ssanc.DesignWarning):
            self.devices = [CompiledProgram(self.program, folder, bits=bits) for bits in (None, 32)]
            self.unprotected = CompiledProgram(ssanc.Program(self.program.modes), folder)
        self.voices = [recording(file) for file in sorted((DATA / "audio").glob("*.flac"))[not tuning :: 2]]
        self.street = recording(DATA / "plain" / ("design_noise.flac" if tuning else "test_noise.flac"), 12)
        self.noises = [self.street[: 5 * RATE], *([] if tuning else [recording(DATA / "audio" / "coffee-shop.ogg")])]
        self.music = [sounds.music(5 * RATE, RATE, seed + 10 * tuning) for seed in range(3)]
        self.turn = 0

    def next_case(self) -> None:
        """Another ear, and the other arithmetic."""
        self.turn += 1
        self.index = self.turn * 5 % len(self.ears)
        self.ear = self.ears[self.index]
        self.device = self.devices[(self.turn + self.turn // len(self.ears)) % 2]

    def pick(self, among: list[np.ndarray]) -> np.ndarray:
        return among[self.turn // 3 % len(among)]

    def microphones(self, outside: np.ndarray) -> np.ndarray:
        return np.stack([*[outside] * self.outer, leakage(outside, self.ear)])

    def run(self, x: np.ndarray, mode: str, **events: object) -> Trace:
        return self.device.run(x, self.ear.secondary[0], start_in=mode, **events)

    def faulty_path(self, fault: str, mode: str) -> np.ndarray | None:
        """A delay is the fewest whole samples at which it howls, or twice as many; `None` if no delay does that."""
        if fault == "12 dB more gain":
            return 4 * self.ear.secondary[0]
        ear, control = self.measured[self.index], self.program.modes[mode].corners()[0]

        def late(delay: int) -> ssanc.Ears:
            return ear.replace(secondary=np.pad(ear.secondary, [(0, 0), (delay, 0)]))

        if np.isinf(ssanc.loop_margins(control, ear).delay[0]):
            return None
        least = next(delay for delay in range(1, 5000) if not ssanc.stability(control, late(delay)).stable[0])
        return late(least if fault == "just enough delay" else 2 * least).at_rate(RATE).secondary[0]

    def howl_in_music(self) -> Rows:
        after = slice(HALF + RATE // 10, None)
        for fault in ("12 dB more gain", "just enough delay", "twice that delay"):
            excess = []
            for mode, loudness, played, _ in itertools.product(
                self.program.modes, (-30, -21, -12), (self.music, self.voices), range(2)
            ):
                self.next_case()
                x, music = self.microphones(peaking_at(-50, self.noises[0])), peaking_at(loudness, self.pick(played))
                if (path := self.faulty_path(fault, mode)) is None:
                    continue
                runs = (self.run(x, mode, music=music, changes=own) for own in ({HALF: path}, {}))
                faulty, sound = (np.abs(trace.loudspeaker[after]).max() for trace in runs)
                excess.append(faulty / sound)
            over = f"over 3 dB in {np.sum(np.array(excess) > 2**0.5)} of {len(excess)}"
            yield [
                f"a howl from {fault} while music or speech plays: rise of the loudspeaker's peak",
                f"{level(max(excess))} dB; {over}",
            ]

    def after_a_howl(self) -> Rows:
        """The path is 12 dB too strong for 0.1 s. Music plays or the wearer talks, over a street at -50 dB FS."""
        for sound in ("music at -12 dB FS", "own voice, 20 dB louder inside"):
            returns = []
            for mode, _ in itertools.product(self.program.modes, range(6)):
                self.next_case()
                x, music = self.microphones(peaking_at(-50, self.street[: 10 * RATE])), None
                if sound.startswith("music"):
                    music = peaking_at(-12, np.tile(self.pick(self.music), 2))
                else:
                    speech = peaking_at(-33, np.pad(self.pick(self.voices), (0, 5 * RATE)))
                    x += self.microphones(speech)
                    x[-1] += through_bone(speech, RATE)
                changes = {HALF: 4 * self.ear.secondary[0], HALF + 5 * BLOCK: self.ear.secondary[0]}
                trace = self.run(x, mode, music=music, changes=changes)
                if trace.status.any():
                    returns.append(np.flatnonzero(trace.status).max() * BLOCK / RATE - 0.6)
            yield [
                f"time to run again after a short howl, with {sound}",
                f"{np.median(returns):.1f} s; at most {max(returns):.1f} s",
            ]

    def howl_in_traffic(self) -> Rows:
        """In quiet the peak is the howl. In traffic it is sought above the rumble, in windows of 20 ms."""
        bands, start = sounds.thirds(630, 16_000), HALF + RATE // 10
        for fault in ("12 dB more gain", "just enough delay"):
            quiet, loud = [], []
            for _ in range(min(len(self.ears), 14)):
                self.next_case()
                x = self.microphones(peaking_at(-20, self.street[: 4 * RATE]))
                changes = {HALF: self.faulty_path(fault, "cancel")}
                quiet.append(np.abs(self.run(x / 30, "cancel", changes=changes).inner[start:]).max())
                heard = self.run(x, "cancel", changes=changes).inner, x[-1]
                powers = [sounds.running_band_powers(each[::4], RATE // 4, bands) for each in heard]
                loud.append(np.array(powers)[..., start // 4 + 960 :].max((1, 2)))
            on, off = 10 * np.log10(np.max(loud, axis=0))
            yield [f"a howl from {fault} in quiet: peak at the ear", f"{level(max(quiet))} dB FS"]
            yield [
                f"a howl from {fault} in traffic: loudest band (with the control off)",
                f"{on:.1f} ({off:.1f}) dB FS",
            ]

    def faults(self) -> Rows:
        outside = peaking_at(-40, self.street)
        for fault in ("a stuck microphone", "a howl through an outer microphone"):
            thumps, later, flagged = [], [], []
            for mode, size, row in itertools.product(
                self.program.modes, (1, -1), (self.program.modes["cancel"].reference, -1)
            ):
                self.next_case()
                x, feedback = self.microphones(outside), np.zeros((self.outer, 40))
                if fault == "a stuck microphone":
                    x[row, HALF:] = 9 * size  # its converter clips this, and the loudspeaker's sound with it
                else:
                    feedback[:, 8 if row < 0 else 39] = 2 * size
                trace = self.run(x, mode, feedback=feedback)
                loud = np.flatnonzero(np.abs(trace.loudspeaker) > THUMP)
                if not loud.size:
                    continue  # this loop does not howl
                thumps.append(1 + np.sum(np.diff(loud) > RATE // 10))
                later.append(np.abs(trace.loudspeaker[loud[0] + RATE // 10 :]).max())
                flagged.append(
                    min(np.flatnonzero(trace.flagged("fault")), default=np.inf) * BLOCK / RATE - loud[0] / RATE
                )
            never = f", and never in {np.isinf(flagged).sum()} of {len(flagged)}" if np.isinf(flagged).any() else ""
            yield [f"{fault}: thumps in 12 s; peak after the first", f"{max(thumps)}; {level(max(later))} dB FS"]
            yield [f"{fault}: time until the status says fault", f"{max(filter(np.isfinite, flagged)):.2f} s{never}"]

    def not_a_number(self) -> Rows:
        errors, gains = [], []
        for value, row in itertools.product((np.nan, np.inf, -np.inf), (0, -3, -2, -1)):
            self.next_case()
            self.device = self.devices[0]
            inputs = np.vstack(
                [self.microphones(peaking_at(-20, self.street[: 2 * RATE])), self.music[0][: 2 * RATE] / 50]
            )
            clean = self.run(inputs[:-1], "cancel", music=inputs[-1])
            inputs[row, RATE] = value
            trace = self.run(inputs[:-1], "cancel", music=inputs[-1])
            errors.append(np.abs(trace.loudspeaker - clean.loudspeaker).max())
            gains.append(trace.gain[RATE // BLOCK :].min())
        yield [
            "one NaN or infinity: largest change of the output; least gain",
            f"{level(max(errors))} dB FS; {min(gains):g}",
        ]

    def own_voice(self) -> Rows:
        """With the street 15 dB under it, and half of the time with music."""
        for (gain, corner), loudness in itertools.product(((15, 300), (20, 400), (25, 500)), (-36, -30)):
            shares = []
            for mode, order, voice in itertools.product(self.program.modes, (1, 2), self.voices):
                self.next_case()
                speech = peaking_at(loudness, np.pad(voice, (HALF, 0))[: len(voice)])
                x = self.microphones(speech + peaking_at(loudness - 15, self.noises[0]))
                x[-1] += through_bone(speech, RATE, gain, corner, order)
                trace = self.run(x, mode, music=peaking_at(-24, self.pick(self.music)) if self.turn // 2 % 2 else None)
                shares.append(np.mean(trace.gain[HALF // BLOCK :] < 0.5))
            case = f"own voice at {loudness} dB FS, {gain} dB louder inside under {corner} Hz"
            yield [f"{case}: time at under half gain (worst run)", f"{np.mean(shares):.1%} ({max(shares):.0%})"]

    def in_wind(self) -> Rows:
        """From 1 s to 4 s, over a street that peaks at -50 dB FS."""
        during, curve = slice(3 * HALF, 4 * RATE), np.sqrt(a_weighting(fft.rfftfreq(5 * HALF, 1 / RATE)))

        def levels(x: np.ndarray) -> np.ndarray:
            return np.array([decibels(x[during]), decibels(fft.irfft(fft.rfft(x[during]) * curve))])

        for mode in self.program.modes:
            changes, onsets, returns = [], [], []
            for loudness, (corner, order), _ in itertools.product((-40, -26), ((100, 1), (200, 2), (300, 4)), range(3)):
                self.next_case()
                x = self.microphones(peaking_at(-50, self.street[: 7 * RATE]))
                rumble = wind(self.outer, 3 * RATE, RATE, np.random.default_rng(self.turn), corner, order)
                x[:-1, RATE : 4 * RATE] += 10 ** (loudness / 20) * rumble
                trace, baseline = self.run(x, mode), x[-1]
                if mode != "cancel":
                    baseline = self.unprotected.run(x, self.ear.secondary[0], start_in=mode).inner
                changes.append(levels(trace.inner) - levels(baseline))
                onsets.append(np.flatnonzero(trace.flagged("wind")).min(initial=len(trace.status)) * BLOCK / RATE - 1)
                returns.append(np.flatnonzero(trace.status).max(initial=0) * BLOCK / RATE - 4)
            against = "the control off" if mode == "cancel" else "no protection"
            worst, median = ("{:+.1f} ({:+.1f})".format(*each(changes, axis=0)) for each in (np.max, np.median))
            yield [f"wind, {mode}: from 0.5 s on, against {against} (A-weighted)", f"median {median}, worst {worst} dB"]
            yield [f"wind, {mode}: time to notice it; time to recover", f"{max(onsets):.2f} s; {max(returns):.2f} s"]

    def no_false_alarm(self) -> Rows:
        acted = []
        for sound, mode in itertools.product([*self.voices, *self.noises, *self.music], self.program.modes):
            for outside, played in ((-20, None), (-40, None), (None, -12), (-20, -20), (-30, -36), (-45, -15)):
                self.next_case()
                x = self.microphones(0 * sound if outside is None else peaking_at(outside, sound))
                music = sound if outside is None else self.pick([*self.music, *self.voices])
                trace = self.run(x, mode, music=None if played is None else peaking_at(played, music))
                acted.append(np.bitwise_or.reduce(trace.status))
        count, windy = np.count_nonzero(acted), np.count_nonzero(np.array(acted) & 4)
        yield [
            "ordinary speech, noise and music: runs in which the protection acts",
            f"{count} of {len(acted)}, and {windy} as wind",
        ]

    def overload(self) -> Rows:
        outside, returns = peaking_at(-20, self.street[: 3 * RATE]), []
        outside[HALF : 3 * HALF] += 0.9 * np.sin(2 * np.pi * 5 * np.arange(RATE) / RATE)
        for _ in range(min(len(self.ears), 14)):
            self.next_case()
            trace = self.run(self.microphones(outside), "cancel")
            returns.append(np.flatnonzero(trace.gain < 1).max() * BLOCK / RATE - 1.5)
        yield ["time to full gain after a second of 5 Hz that overloads it", f"{max(returns):.2f} s"]


if __name__ == "__main__":
    words, columns = sys.argv[1:], []
    for name in [word for word in words if word in ("measured", "shipped")] or ["measured", "shipped"]:
        with tempfile.TemporaryDirectory() as scratch:
            bench = Bench(Path(scratch), name, "tuning" in words)
            checks = [word for word in words if word in CHECKS] or CHECKS
            columns.append(dict(row for check in checks for row in getattr(bench, check)()))
            print_table([name, "result"], columns[-1].items())
    if not words:
        write_table("protection", ["check", "measured earbud", "shipped `earbud`"], side_by_side(columns))
