"""Instructions on an emulated Cortex-M4: `python -m benchmarks.cortex_m [RUN_FOLDER ...]`.

Without a folder it designs the measured earbud's program. It needs arm-none-eabi-gcc and unicorn. Set `CMSIS_DSP` to
the unpacked source distribution of the package cmsisdsp, to count its kernels too.
"""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torch_ssanc as ssanc
from benchmarks.earbud import measured_program
from benchmarks.measuring import print_table
from tests.torch_ssanc.export.cortex_m import DRIVER, PLAIN, WITH_MUSIC, CortexM4
from torch_ssanc.streaming.program import Timing
from torch_ssanc.streaming.seal import HOP

_COUNTED = 128  # samples; whole ticks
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
    """For each case the count in fixed point and in float, and the clock if each instruction took one cycle."""
    rate = program.first.sample_rate
    fixed, floating = (_counts(program, folder, bits) for bits in (32, None))
    for case in fixed:
        counts = fixed[case], floating[case]
        yield [case, *(f"{count:.0f}" for count in counts), " / ".join(f"{count * rate / 1e6:.0f}" for count in counts)]


def _counts(program: ssanc.Program, folder: Path, bits: int | None) -> dict[str, float]:
    """Instructions a sample, by case."""
    timing, counts, first = Timing.at(program.first.sample_rate), {}, program.first
    plain = first.fixed() if isinstance(first, ssanc.AdaptiveFilter) else first.with_sos(first.sos)
    chip = _chip(plain, folder, bits, PLAIN)
    counts["the first mode's biquads alone"] = _per_sample(chip, first.channels, bits)
    chip = _chip(program, folder, bits, WITH_MUSIC if program.has_music else PLAIN)
    for number, name in enumerate(program.names):
        chip.call("set_mode", number)
        if number:
            _run(chip, first.channels, bits, timing.warm_up + 1)
            counts[f"switching from {program.names[number - 1]} to {name}"] = _per_sample(chip, first.channels, bits)
            _run(chip, first.channels, bits, timing.fade)
        counts[name] = _per_sample(chip, first.channels, bits)
        if program.adaptive is not None and program.adaptive[0] == number:
            updates = []
            for _ in range(14):  # until the update has begun to learn
                _run(chip, first.channels, bits, HOP * timing.decimation)
                updates.append(chip.count("update"))
            counts["the update, spread over its block"] = max(updates) / (HOP * timing.decimation)
    return counts


def _chip(control: ssanc.Program | ssanc.BiquadFilter, folder: Path, bits: int | None, call: str) -> CortexM4:
    with warnings.catch_warnings(action="ignore", category=ssanc.DesignWarning):
        ssanc.export_filter(control, folder / "device.c", bits=bits, device_latency="all")
    (folder / "driver.c").write_text(DRIVER % call)
    chip = CortexM4(folder, "driver.c")
    chip.call("start")
    return chip


def _buffers(channels: int, bits: int | None, samples: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Noise that is quieter in the ear than outside, so that the protection stays out of it."""
    x = np.random.default_rng(0).normal(0, 1e-2, (samples, channels + 1))
    x[:, -2] /= 10
    x = (x * 2**31).astype(np.int32) if bits else x.astype(np.float32)
    return x, np.zeros(samples, x.dtype), samples


def _run(chip: CortexM4, channels: int, bits: int | None, samples: int) -> None:
    chip.call("run", *_buffers(channels, bits, samples))


def _per_sample(chip: CortexM4, channels: int, bits: int | None, function: str = "run") -> float:
    return chip.count(function, *_buffers(channels, bits, _COUNTED)) / _COUNTED


def cmsis_rows(source: Path, folder: Path) -> Iterator[list[str]]:
    """6 + 6 biquads, one sample at a time, as a control loop has to run them."""
    (folder / "cmsis.c").write_text(_CMSIS)
    files = [source / "Source" / "FilteringFunctions" / f"{name}.c" for name in _KERNELS.values()]
    flags = ["-D__GNUC_PYTHON__", f"-I{source / 'Include'}", f"-I{source / 'PrivateInclude'}"]
    chip = CortexM4(folder, "cmsis.c", *files, flags=flags)
    for function, name in _KERNELS.items():
        yield [name, f"{_per_sample(chip, 2, None if function == 'f32' else 32, function):.0f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for each in [ssanc.Program.load(run, protect=True) for run in sys.argv[1:]] or [measured_program(scratch)]:
            print_table(["instructions a sample", "fixed point", "float", "least MHz"], program_rows(each, scratch))
        if "CMSIS_DSP" in os.environ:
            rows = cmsis_rows(Path(os.environ["CMSIS_DSP"]).resolve(), scratch)
            print_table(["CMSIS-DSP kernel, 6 + 6 biquads", "instructions a sample"], rows)
