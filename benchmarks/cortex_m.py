"""Instructions on an emulated Cortex-M4: `python -m benchmarks.cortex_m [RUN_FOLDER ...]`.

Without a folder it designs the shipped `earbud`. It needs arm-none-eabi-gcc and unicorn. Set `CMSIS_DSP` to
the unpacked source distribution of the package cmsisdsp, to count its kernels too.
"""

import itertools
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torch_ssanc as ssanc
from benchmarks.earbud import measured_program, shipped_program
from benchmarks.tables import print_table, write_table
from tests.torch_ssanc.export.cortex_m import DRIVER, PLAIN, WITH_MUSIC, CortexM4
from torch_ssanc.streaming.program import Timing
from torch_ssanc.streaming.program_controller import update_interval
from torch_ssanc.streaming.seal import HOP

_COUNTED = 64  # samples; whole ticks
_CALM = 0.01  # RMS
_CMSIS = """
#include "dsp/filtering_functions.h"
static q31_t words[30] = {1 << 29, 5, 6, 7, 8}, memory[2][24];
static q63_t long_memory[2][24];
static float32_t numbers[30], float_memory[2][12];
#define RUN(name, sample, kernel, type, ...) void name(sample *x, sample *y, int count) { \\
    for (int n = 0; n < count; n++, x += 3) { sample sum = 0, one; \\
        for (int k = 0; k < 2; k++) { type filter = {6, __VA_ARGS__}; kernel(&filter, x + k, &one, 1); sum += one; } \\
        y[n] = sum; } }
RUN(f32, float32_t, arm_biquad_cascade_df2T_f32, arm_biquad_cascade_df2T_instance_f32, float_memory[k], numbers)
RUN(q31, q31_t, arm_biquad_cascade_df1_q31, arm_biquad_casd_df1_inst_q31, memory[k], words, 1)
RUN(q31_64, q31_t, arm_biquad_cas_df1_32x64_q31, arm_biquad_cas_df1_32x64_ins_q31, long_memory[k], words, 1)
"""
_KERNELS = {
    "f32": "arm_biquad_cascade_df2T_f32",
    "q31": "arm_biquad_cascade_df1_q31",
    "q31_64": "arm_biquad_cascade_df1_32x64_q31",
}


def program_rows(program: ssanc.Program, folder: Path) -> Iterator[list[str]]:
    """For each case the mean and the dearest sample, in fixed point and in float, and the clocks for the dearest."""
    rate = program.first.sample_rate
    fixed, floating = (_counts(program, folder, bits) for bits in (32, None))
    for case in fixed:
        counts = fixed[case], floating[case]
        clocks = ", ".join(f"{np.max(own) * rate / 1e6:.0f}" for own in counts)
        yield [case, *(f"{np.mean(own):.0f}, {np.max(own):.0f}" for own in counts), clocks]


def _counts(program: ssanc.Program, folder: Path, bits: int | None) -> dict[str, list[float]]:
    """Instructions of each sample, by case. A switch is counted where it begins, fades and ends."""
    timing, counts, first = Timing.at(program.first.sample_rate), {}, program.first
    plain = first.fixed() if isinstance(first, ssanc.AdaptiveFilter) else first.with_sos(first.sos)
    counts["the first mode's biquads alone"] = _each_sample(_chip(plain, folder, bits, PLAIN), first.channels, bits)
    chip = _chip(program, folder, bits, WITH_MUSIC if program.has_music else PLAIN)
    block = update_interval(program) * timing.decimation

    def switch(old: int, new: int, loudness: float = _CALM) -> list[float]:
        chip.call("start_in", old)
        chip.call("set_mode", new)
        counted = _each_sample(chip, first.channels, bits, loudness)
        for skipped in (timing.warm_up, timing.fade - 2 * _COUNTED - 8):
            chip.call("run", *_buffers(first.channels, bits, skipped, loudness))
            if block:  # the interrupt takes up its new values in the samples that follow
                chip.call("update")
            counted += _each_sample(chip, first.channels, bits, loudness)
        return counted

    for number, name in enumerate(program.names):
        chip.call("start_in", number)
        counts[name] = _each_sample(chip, first.channels, bits)
        if number in [each[0] for each in (program.adaptive, program.postfilter) if each]:
            updates = []
            for _ in range(34 * HOP * timing.decimation // block):  # until it has faded in and begun to learn
                chip.call("run", *_buffers(first.channels, bits, block))
                updates.append(chip.count("update") / block)
            counts[f"{name}: the update, spread over its block"] = updates[-8:]
    switches = {pair: switch(*pair) for pair in itertools.permutations(range(len(program.names)), 2)}
    old, new = max(switches, key=lambda pair: max(switches[pair]))
    counts["the dearest switch"] = switches[old, new]
    counts["the same while every input clips"] = switch(old, new, 100.0)
    return counts


def _chip(control: ssanc.Program | ssanc.BiquadFilter, folder: Path, bits: int | None, call: str) -> CortexM4:
    with warnings.catch_warnings(action="ignore", category=ssanc.DesignWarning):
        ssanc.export_filter(control, folder / "device.c", bits=bits, device_latency="all")
    (folder / "driver.c").write_text(DRIVER % {"call": call})
    chip = CortexM4(folder, "driver.c")
    chip.call("start")
    return chip


def _buffers(
    channels: int, bits: int | None, samples: int, loudness: float = _CALM
) -> tuple[np.ndarray, np.ndarray, int]:
    """Noise that is quieter in the ear than outside, so that it is no howl."""
    x = np.random.default_rng(0).normal(0, loudness, (samples, channels + 1))
    x[:, -2] /= 10
    x = np.clip(x, -1, 0.9999)
    x = (x * 2**31).astype(np.int32) if bits else x.astype(np.float32)
    return x, np.zeros(samples, x.dtype), samples


def _each_sample(chip: CortexM4, channels: int, bits: int | None, loudness: float = _CALM) -> list[float]:
    return chip.counts("one", [[row] for row in _buffers(channels, bits, _COUNTED, loudness)[0]])


def _per_sample(chip: CortexM4, channels: int, bits: int | None, function: str) -> float:
    return chip.count(function, *_buffers(channels, bits, _COUNTED)) / _COUNTED


def cmsis_rows(own: ssanc.BiquadFilter, source: Path, folder: Path) -> Iterator[list[str]]:
    """6 + 6 biquads, one sample at a time, as a control loop has to run them."""
    for title, bits in (("32-bit fixed point", 32), ("float", None)):
        counted = _each_sample(_chip(own, folder, bits, PLAIN), own.channels, bits)
        yield [f"exported in {title}, with DC blockers", f"{np.mean(counted):.0f}"]
    source = source.resolve()
    (folder / "cmsis.c").write_text(_CMSIS)
    files = [source / "Source" / "FilteringFunctions" / f"{name}.c" for name in _KERNELS.values()]
    flags = ["-D__GNUC_PYTHON__", f"-I{source / 'Include'}", f"-I{source / 'PrivateInclude'}"]
    chip = CortexM4(folder, "cmsis.c", *files, flags=flags)
    for function, name in _KERNELS.items():
        yield [f"`{name}`", f"{_per_sample(chip, 2, None if function == 'f32' else 32, function):.0f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        headings = ["code", "fixed point: mean, dearest", "float: mean, dearest", "least clock (MHz): fixed, float"]
        for run in sys.argv[1:]:
            print_table(headings, program_rows(ssanc.Program.load(run, protect=True), scratch))
        if not sys.argv[1:]:
            write_table("cortex", headings, program_rows(shipped_program(scratch), scratch))
        if "CMSIS_DSP" in os.environ:
            own = measured_program(scratch).first.fixed()
            write_table(
                "cmsis", ["code", "instructions a sample"], cmsis_rows(own, Path(os.environ["CMSIS_DSP"]), scratch)
            )
