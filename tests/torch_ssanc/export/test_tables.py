"""Coefficients for other tools and kernels."""

import re
import subprocess

import numpy as np
import pytest
from scipy import signal
from scipy.io import loadmat

import torch_ssanc as ssanc
from tests.problems import random_biquads, random_ears, random_filter, relative_error
from tests.torch_ssanc.export.cascades import designed, earbud, rumble, section
from tests.torch_ssanc.export.compiled import FULL_SCALE, CompiledFilter, cc, macro, table
from torch_ssanc.numerics.sections import rounded

pytestmark = pytest.mark.filterwarnings("ignore:the exported filter is checked", "ignore:OpenEarable 2's stock")


@pytest.fixture
def header(tmp_path):
    def export(control, **options):
        ssanc.export_filter(control, tmp_path / "device.h", **options)
        (tmp_path / "use.c").write_text('#include "device.h"\n')
        cc(tmp_path, "-fsyntax-only", "use.c")
        return (tmp_path / "device.h").read_text()

    return export


@pytest.fixture
def dsp():
    return pytest.importorskip("cmsisdsp")


def delayed(control, x):
    return [np.pad(row, (latency, 0))[: len(row)] for row, latency in zip(x, control.latencies, strict=True)]


def q31(x):
    return np.rint(x * FULL_SCALE).astype(np.int32)


def sections(text):
    cascades = zip(table(text, "sections"), table(text, "sections_used"), strict=True)
    return [(int(count), cascade[:count].ravel()) for cascade, count in cascades]


def test_cmsis_f32_biquads(header, dsp):
    control, x, y = random_biquads(0).scaled([1, 0, 1]), rumble(3, 500, 8000), 0
    for (count, values), row in zip(sections(header(control, format="cmsis-f32")), delayed(control, x), strict=True):
        kernel = dsp.arm_biquad_cascade_df2T_instance_f32()
        dsp.arm_biquad_cascade_df2T_init_f32(kernel, count, values, np.zeros(2 * count))
        y = y + dsp.arm_biquad_cascade_df2T_f32(kernel, row)
    assert relative_error(y, control(x).detach().numpy()) < 1e-5


def test_cmsis_f32_states_the_error_of_its_kernel(header, dsp):
    control = earbud(192_000).scaled([1, 0])
    with pytest.warns(ssanc.DesignWarning) as caught:
        text = header(control, format="cmsis-f32")
    stated, hertz = map(
        float, re.search(r"off by (\S+) dB on a (\S+) Hz", str([each.message for each in caught])).groups()
    )
    (count, values), errors = sections(text)[0], {}
    for frequency in (20, 30, 100, 1000):
        kernel, sine = (
            dsp.arm_biquad_cascade_df2T_instance_f32(),
            np.sin(2 * np.pi * frequency * np.arange(192_000) / 192e3),
        )
        dsp.arm_biquad_cascade_df2T_init_f32(kernel, count, values, np.zeros(2 * count))
        exact = signal.sosfilt(control.stages().sos[0], sine)
        errors[frequency] = 20 * np.log10(relative_error(dsp.arm_biquad_cascade_df2T_f32(kernel, sine), exact))
    assert max(errors.values()) == pytest.approx(stated, abs=2)
    assert errors[hertz] == pytest.approx(stated, abs=2)
    assert all(name in text for name in ("compute_coefs_f32", "mve_init_f32"))


def overloads(rate):
    """`(signals, N)`: a burst of 50 ms at full scale, and then silence."""
    time = np.arange(rate // 20) / rate
    bursts = [0.5 * np.sin(2 * np.pi * 50 * time), np.sign(np.sin(2 * np.pi * 20 * time)), np.ones_like(time)]
    return np.pad(np.array(bursts) * (1 - 1e-9), [(0, 0), (0, 2 * rate)])


def test_cmsis_q31_biquads_fall_silent_after_overload(header, dsp):
    control = designed(earbud(192_000).scaled([1.1, 1]))
    text = header(control, format="cmsis-q31")
    headroom = macro(text, "HEADROOM")
    for burst in overloads(192_000):
        for (count, values), sos in zip(sections(text), control.stages().sos, strict=True):
            kernel, state = dsp.arm_biquad_cas_df1_32x64_ins_q31(), np.zeros(4 * count, np.int64)
            dsp.arm_biquad_cas_df1_32x64_init_q31(
                kernel, count, values.astype(np.int32), state, macro(text, "POST_SHIFT")
            )
            y = dsp.arm_biquad_cas_df1_32x64_q31(kernel, q31(burst) >> headroom) / FULL_SCALE * 2**headroom
            assert np.abs(y - signal.sosfilt(sos, burst)).max() < 1e-3
            assert np.abs(y[-1000:]).max() < 1e-5


@pytest.mark.parametrize("bits", [None, 32])
@pytest.mark.parametrize("control", [designed(earbud(192_000)), random_filter(0)], ids=["biquads", "fir"])
def test_the_code_falls_silent_after_overload(tmp_path, control, bits):
    device = CompiledFilter(control, tmp_path, bits=bits)
    for burst in overloads(control.sample_rate):
        assert np.abs(device.process(np.tile(burst, (control.channels, 1)))[-1000:]).max() < 1e-6


def test_cmsis_f32_biquads_fall_silent_after_overload(header, dsp):
    for count, values in sections(header(earbud(192_000), format="cmsis-f32")):
        for burst in overloads(192_000):
            kernel = dsp.arm_biquad_cascade_df2T_instance_f32()
            dsp.arm_biquad_cascade_df2T_init_f32(kernel, count, values, np.zeros(2 * count))
            assert np.abs(dsp.arm_biquad_cascade_df2T_f32(kernel, burst)[-1000:]).max() < 1e-6


def test_cmsis_q31_biquads_do_not_wrap_at_the_level(header, dsp):
    control = designed(earbud(192_000).scaled([1.1, 1]))
    x, y = rumble(2, 30_000, 192_000), 0
    x[0] = 0.1 * np.sign(signal.sosfilt(control.stages().sos[0], signal.unit_impulse(30_000)))[::-1]
    exact, text = control(x).detach().numpy(), header(control, format="cmsis-q31", level=-20)
    assert np.abs(exact).max() > 1
    for (count, values), row in zip(sections(text), delayed(control, x), strict=True):
        kernel, state = dsp.arm_biquad_cas_df1_32x64_ins_q31(), np.zeros(4 * count, np.int64)
        dsp.arm_biquad_cas_df1_32x64_init_q31(kernel, count, values.astype(np.int32), state, macro(text, "POST_SHIFT"))
        y = y + dsp.arm_biquad_cas_df1_32x64_q31(kernel, q31(row) >> macro(text, "HEADROOM")) / FULL_SCALE
    assert relative_error(y * 2 ** macro(text, "HEADROOM"), exact) < 1e-5


@pytest.mark.parametrize("word", ["f32", "q31"])
def test_cmsis_fir(header, dsp, word):
    control = random_filter(0).scaled([40, 1, 1])
    text, x = header(control, format=f"cmsis-{word}", level=-6), 5 * rumble(3, 301, 8000)
    x[0, :7] = 0.999 * np.sign(control.weight[0].detach().numpy())[::-1]

    def run(taps, row, part):
        kernel = getattr(dsp, f"arm_fir_instance_{word}")()
        taps = taps.astype(np.int32 if word == "q31" else np.float32)
        getattr(dsp, f"arm_fir_init_{word}")(kernel, len(taps), taps, np.zeros(len(taps) + len(row) - 1, taps.dtype))
        if word == "f32":
            return dsp.arm_fir_f32(kernel, row)
        return dsp.arm_fir_q31(kernel, q31(row)) / FULL_SCALE * 2 ** macro(text, f"{part}_POST_SHIFT")

    rows = zip(table(text, "weight_reversed"), delayed(control, x), strict=True)
    assert relative_error(sum(run(*pair, "WEIGHT") for pair in rows), control(x).detach().numpy()) < 1e-6
    modelled = run(table(text, "internal_model_reversed"), x[0], "MODEL")
    assert relative_error(modelled, signal.lfilter(control.model(), 1, x[0])) < 1e-6
    assert (macro(text, "TAPS"), macro(text, "PADDED_TAPS")) == (7, 8)


def openearable_sos(text):
    values = table(text, "parameters").astype(np.uint32).view(np.int32).swapaxes(1, 2) / 2**27
    return np.dstack([values[..., :3], np.ones(values.shape[:2]), -values[..., 3:]])


FIRMWARE = """
#include <stdio.h>
#include "device.h"
uint32_t filled[5][12], pasted[5][12] = {
    {DEVICE_BANK_@ROW_0, 7, 7, 7, 7, 7, 7, 7}, {DEVICE_BANK_@ROW_1, 7, 7, 7, 7, 7, 7, 7},
    {DEVICE_BANK_@ROW_2, 7, 7, 7, 7, 7, 7, 7}, {DEVICE_BANK_@ROW_3, 7, 7, 7, 7, 7, 7, 7},
    {DEVICE_BANK_@ROW_4, 7, 7, 7, 7, 7, 7, 7}};
int main(void) {
    for (int i = 0; i < 60; i++) filled[i / 12][i % 12] = 7;
    filled[1][8] = pasted[1][8] = (uint32_t)(int32_t)(MIXER * 134217728.0);
    device_fill_bank(filled);
    for (int i = 0; i < 60; i++)
        printf("%ld %ld ", (long)(int32_t)filled[i / 12][i % 12], (long)(int32_t)pasted[i / 12][i % 12]);
    return 0;
}
"""


@pytest.mark.parametrize(("bank", "mixer"), [("", 0.125), ("C_", 0.125), ("B_", -0.375), ("UNITY_", 1.0)])
@pytest.mark.parametrize(("stated", "gain"), [(None, 12), (0, 0), (6.5, 6.5)])
def test_openearable_banks_keep_their_other_columns(header, tmp_path, stated, gain, bank, mixer):
    control = designed(earbud(192_000, latency_ff=0, latency_fb=0).scaled([1, 0]))
    header(control, format="openearable", microphone_gain=stated)
    (tmp_path / "firmware.c").write_text(FIRMWARE.replace("@", bank).replace("MIXER", str(mixer)))
    cc(tmp_path, "firmware.c")
    filled, pasted = np.array(subprocess.check_output([tmp_path / "a.out"]).split(), int).reshape(5, 12, 2).T
    np.testing.assert_array_equal(filled, pasted)
    assert np.sum(filled[5:] != 7) == 1 and filled[8, 1] == mixer * 2**27
    b0, b1, b2, p3, p4 = filled[:5].T / 2**27  # the chip adds its feedback terms
    frequencies = np.geomspace(10, 20_000, 50)
    chain = signal.sosfreqz(np.c_[b0, b1, b2, b0**0, -p3, -p4], frequencies, fs=192_000)[1] * 10 ** (gain / 20)
    chain *= mixer
    assert np.abs(chain / signal.sosfreqz(control.stages().sos[0], frequencies, fs=192_000)[1] - 1).max() < 0.01


def test_a_design_keeps_its_bits(header):
    control = designed(earbud(192_000))
    sos = control.stages().sos
    with pytest.warns(ssanc.DesignWarning, match=r"one chain of 5 biquads; this filter has 3 \+ 2"):
        text = header(control, format="openearable")
    assert "fill_bank" not in text
    written = openearable_sos(text)
    np.testing.assert_array_equal(written[:, :3], sos)
    assert written[:, 3:].tolist() == [[[1, 0, 0, 1, 0, 0]] * 2] * 2
    text = header(control, bits=32)
    np.testing.assert_array_equal(table(text, "sections")[..., :3] / 2 ** macro(text, "SHIFT"), sos[..., :3])


@pytest.mark.parametrize("fraction_bits", [None, 20])
def test_sections_are_ordered_and_scaled_for_the_level(header, fraction_bits):
    peak, dip = section(192_000, (4000, 1), (1000, 3)), section(192_000, (1000, 3), (4000, 1))
    loud, soft = section(192_000, (900, 1), (800, 1), 6), section(192_000, (700, 1), (800, 1), 0.125)
    lowpass = signal.butter(4, 300, fs=192_000, output="sos")  # its whole gain of 6e-10 is in one section
    sos = np.array([*rounded(np.array([[peak, dip], [loud, soft]]), fraction_bits), lowpass])
    written = openearable_sos(header(ssanc.BiquadFilter(sos, sample_rate=192_000), format="openearable", level=-6))
    for before, after in zip(sos, written, strict=True):
        assert max(np.abs(signal.sosfreqz(after[:count], 4096)[1]).max() for count in (1, 2)) <= 2
        assert relative_error(signal.sosfreqz(after, 4096)[1], signal.sosfreqz(before, 4096)[1]) < 2e-3
    if fraction_bits:
        np.testing.assert_array_equal(written[0, :2], sos[0, ::-1])
        np.testing.assert_array_equal(written[1, :2, :3], sos[1, :, :3] * [[1 / 4], [4]])


@pytest.mark.parametrize("ending", [".npz", ".mat", ".csv"])
def test_biquads_for_scipy_and_matlab(tmp_path, ending):
    control, file = random_biquads(0), tmp_path / f"a{ending}"
    ssanc.export_filter(control, file, paths=random_ears(np.array([[0.1]])))
    if ending == ".csv":
        text = file.read_text()
        sos = np.genfromtxt(file, delimiter=",")[1:, 2:].reshape(3, 2, 6)
    else:
        stored = np.load(file) if ending == ".npz" else loadmat(file)
        text = str(stored["convention"])
        sos = stored["sos"] if ending == ".npz" else np.stack([stored["sos"][:, :, k] for k in range(3)])
        assert stored["latency_fb"] == 2
    np.testing.assert_array_equal(sos, control.stages().sos)
    assert all(words in text for words in ("e = p + g * y", "8000 Hz", "run on hardware", "acoustic feedback"))


def test_file_names_of_any_script_can_be_included_together(tmp_path):
    names = ["左耳", "右耳", "ear левое", "ear правое", "größe", "*∕ #error {{ 1 }} %s"]  # noqa: RUF001
    for index, name in enumerate(names):
        ssanc.export_filter(random_filter(index), tmp_path / f"{name}.h")
    texts = [(tmp_path / f"{name}.h").read_text(encoding="ascii") for name in names]
    assert len({text.split("#ifndef ")[1].split()[0] for text in texts}) == len(names)
    assert "groe_weight" in texts[4]
    (tmp_path / "all.h").write_text("".join(texts))
    (tmp_path / "use.c").write_text('#include "all.h"\n')
    cc(tmp_path, "-fsyntax-only", "use.c")
