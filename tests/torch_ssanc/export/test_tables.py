"""Coefficients for other tools and kernels."""

import numpy as np
import pytest
from scipy import signal
from scipy.io import loadmat

import torch_ssanc as ssanc
from tests.problems import random_biquads, random_ears, random_filter, relative_error
from torch_ssanc.numerics.sections import rounded

from .cascades import designed, earbud, rumble, section
from .compiled import FULL_SCALE, cc, macro, table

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
    with pytest.warns(ssanc.DesignWarning) as caught:
        header(earbud(192_000), format="cmsis-f32")
    assert any("adds noise" in str(each.message) for each in caught)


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
    x[0, :7] = 0.5 * np.sign(control.weight[0].detach().numpy())[::-1]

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


def test_a_design_keeps_its_bits(header):
    control = designed(earbud(192_000))
    sos = control.stages().sos
    with pytest.warns(ssanc.DesignWarning, match=r"one chain of 5 biquads; this filter has 3 \+ 2"):
        written = openearable_sos(header(control, format="openearable"))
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
