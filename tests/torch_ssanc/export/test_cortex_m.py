"""The same source on this computer and on an emulated Cortex-M4."""

import ctypes

import numpy as np
import pytest

import torch_ssanc as ssanc
from tests.problems import random_filter
from tests.torch_ssanc.export import sounds
from tests.torch_ssanc.export.cascades import earbud
from tests.torch_ssanc.export.compiled import cc
from tests.torch_ssanc.export.cortex_m import DRIVER, PLAIN, WITH_MUSIC, CortexM4

BLOCK = 1024
pytestmark = pytest.mark.filterwarnings("ignore::torch_ssanc.DesignWarning")


def both_outputs(control, folder, x, bits, modes=None):
    """`x` is `(K+2, N)` with a full scale of 1; its last row is music. `modes` has numbers by block."""
    ssanc.export_filter(control, folder / "device.c", bits=bits, allow_unstable=True)
    (folder / "driver.c").write_text(DRIVER % {"call": WITH_MUSIC if modes else PLAIN})
    chip = CortexM4(folder, "driver.c")
    cc(folder, "-O2", "-shared", "-fPIC", "driver.c", "-o", "driver.so")
    library = ctypes.CDLL(str(folder / "driver.so"))

    def here(name, *arguments):
        getattr(library, name)(*(each.ctypes if isinstance(each, np.ndarray) else each for each in arguments))

    samples = np.ascontiguousarray(np.clip(x.T * 2**31, -(2**31), 2**31 - 1), np.int32).reshape(-1, BLOCK, len(x))
    outputs = np.zeros((2, len(samples), BLOCK), np.int32)
    for call, y in zip((here, chip.call), outputs, strict=True):
        call("start")
        for index, block in enumerate(samples):
            if modes and index in modes:
                call("set_mode", modes[index])
            call("run", block, y[index], BLOCK)
            if modes:
                call("update")
    return outputs


def test_the_whole_program_is_the_same_bit_for_bit(earbud_run, tmp_path):
    size = 80 * BLOCK
    outside, music = sounds.peaking_at(-20, sounds.pink(size, 48_000)), sounds.music(size, 48_000) / 100
    x = np.stack([outside, 0.2 * np.roll(outside, 9), music])
    x[:, 60 * BLOCK : 61 * BLOCK] *= 100  # overloads everything
    pc, chip = both_outputs(earbud_run.program, tmp_path, x, 32, {30: 1, 40: 2, 50: 0})
    assert np.abs(pc[-1]).max() > 2**20
    np.testing.assert_array_equal(chip, pc)


@pytest.mark.parametrize(("control", "bits"), [(earbud(192_000), 32), (random_filter(0), 16)], ids=["biquads", "FIR"])
def test_a_fixed_filter_is_the_same_bit_for_bit(tmp_path, control, bits):
    x = np.random.default_rng(0).standard_normal((control.channels + 1, 4 * BLOCK)) * np.geomspace(1e-4, 3, 4 * BLOCK)
    pc, chip = both_outputs(control, tmp_path, x, bits)
    assert np.abs(pc).max() > 2**20
    np.testing.assert_array_equal(chip, pc)
