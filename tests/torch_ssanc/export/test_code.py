"""The C code, compiled and run."""

import shutil
import subprocess

import numpy as np
import pytest
from scipy import signal

import torch_ssanc as ssanc
from tests.conftest import ROOT
from tests.problems import random_biquads, random_ears, random_filter, relative_error
from tests.torch_ssanc.export.cascades import designed, earbud, rumble, section
from tests.torch_ssanc.export.compiled import FULL_SCALE, CompiledFilter, cc, macro, table

pytestmark = pytest.mark.filterwarnings("ignore:the exported filter is checked")


def level(x):
    return 10 * np.log10(np.sum(x**2))


@pytest.mark.parametrize("rate", [192_000, 384_000])
def test_float_biquads_with_low_poles_equal_simulate(tmp_path, rate):
    control, x = earbud(rate), rumble(2, 9000, 48_000)
    ears = ssanc.Ears(ssanc.simulated_paths(1, 48_000), sample_rate=48_000)
    inner = CompiledFilter(control, tmp_path, paths=ears).simulate(x, ears.secondary[0], sample_rate=48_000)
    assert relative_error(inner, ssanc.simulate(control, x, ears.secondary[0], sample_rate=48_000)) < 2e-5


@pytest.mark.parametrize("measured", [False, True])
def test_fixed_point_cancels_as_well_as_float(tmp_path, request, measured):
    paths = np.load(request.getfixturevalue("data") / "plain/secondary.npy") if measured else None
    path = paths[3] if measured else ssanc.simulated_paths(1, 48_000)[0]
    control, x = designed(earbud(192_000, latency_ff=0, latency_fb=0)), rumble(2, 12_000, 48_000)
    # Leakage of which the outer channel cancels all but a hundredth, so that small errors show.
    x[1] = -1.01 * ssanc.simulate(control.scaled([1, 0]), x * [[1], [0]], path, sample_rate=48_000)
    x *= 0.1 / np.abs(x).max()
    exact, ears = ssanc.simulate(control, x, path, sample_rate=48_000), ssanc.Ears(path, sample_rate=48_000)
    assert level(x[1]) - level(exact) > 30
    for bits in (None, 32):
        inner = CompiledFilter(control, tmp_path, bits=bits, paths=ears).simulate(x, path, sample_rate=48_000)
        assert level(inner) == pytest.approx(level(exact), abs=0.01)


def test_a_long_fir_filter_equals_simulate(tmp_path):
    control, path, x = ssanc.load("paper-refined"), ssanc.simulated_paths(1)[0], rumble(5, 4100, 40_000) / 10
    inner = CompiledFilter(control, tmp_path, bits=24, paths=path).simulate(x, path)
    assert relative_error(inner, ssanc.simulate(control, x, path)) < 1e-3


@pytest.mark.parametrize(("bits", "ending"), [(None, ".c"), (32, ".h"), (16, ".c")])
@pytest.mark.parametrize(("latency_ff", "latency_fb"), [(0, 0), (3, 1)])
@pytest.mark.parametrize("make", [random_filter, random_biquads])
def test_models_and_latencies_are_inside(tmp_path, make, latency_ff, latency_fb, bits, ending):
    control, x = make(1, latency_ff=latency_ff, latency_fb=latency_fb), rumble(3, 1100, 8000)
    ears = random_ears(np.array([[0.4, -0.2, 0.1]]))
    ears = ears.replace(feedback=4 * ears.feedback, feedback_model=4 * ears.feedback_model)
    device = CompiledFilter(control, tmp_path, bits=bits, ending=ending, paths=ears)
    loop = {"path": ears.secondary[0], "feedback": ears.feedback[0]}
    exact = ssanc.simulate(control, x, **loop, feedback_model=ears.feedback_model)
    assert relative_error(device.simulate(x, **loop) - x[-1], exact - x[-1]) < (1e-2 if bits == 16 else 2e-6)


def fixed_point_model(text, x):
    """The arithmetic that docs/export.md states, in Python's unbounded integers."""
    shift, guard, total = macro(text, "SHIFT"), 2 + macro(text, "HEADROOM"), [0] * x.shape[-1]

    def rounded(value, bits):
        return (value + 2 ** (bits - 1)) // 2**bits

    for k, latency in enumerate([macro(text, "LATENCY_FF"), macro(text, "LATENCY_FB")]):
        samples = [0] * latency + [rounded(value, guard) for value in x[k].tolist()]
        for s in range(table(text, "sections_used")[k]):
            (b0, b1, b2, a1, a2), band = table(text, "sections")[k, s].tolist(), int(table(text, "dead_band")[k, s])
            x1 = x2 = y1 = y2 = rest1 = rest2 = 0
            for n, x0 in enumerate(samples):
                if x0 == x1 == x2 == 0 and max(abs(y1), abs(y2)) <= band:
                    y1 = y2 = rest1 = rest2 = 0
                wide = b0 * x0 + b1 * x1 + b2 * x2 + a1 * y1 + a2 * y2 + rounded(a1 * rest1 + a2 * rest2, shift)
                y0 = rounded(wide, shift)
                rest0 = wide - y0 * 2**shift
                if abs(y0) > 2**29:
                    y0, rest0 = 2**29 * (1 if y0 > 0 else -1), 0
                samples[n], x1, x2, y1, y2, rest1, rest2 = y0, x0, x1, y0, y1, rest0, rest1
        total = [a + b for a, b in zip(total, samples, strict=False)]
    return np.clip(np.array(total) * 2**guard, -(2**31), 2**31 - 1)


@pytest.mark.parametrize(("rate", "bits"), [(192_000, 32), (16_000, 24)])
def test_fixed_point_is_bit_exact(tmp_path, rate, bits):
    device = CompiledFilter(earbud(rate), tmp_path, bits=bits)
    x = np.hstack([np.full((2, 50), 2e-9), np.zeros((2, 50)), rumble(2, 1500, rate), np.zeros((2, 9000))])
    x = np.hstack([x, np.repeat([[0.99, -1], [-1, 0.99]], 1500, axis=1)])
    x = np.rint(x * FULL_SCALE).astype(np.int64)
    y = device.process(x / FULL_SCALE) * FULL_SCALE
    assert np.abs(y).max() >= FULL_SCALE - 1
    np.testing.assert_array_equal(y, fixed_point_model(device.text, x))


@pytest.mark.filterwarnings("ignore:rounding changes")
@pytest.mark.parametrize(("rate", "bits", "quality"), [(192_000, 32, 0.7), (384_000, 32, 4), (4000, 16, 8)])
def test_fixed_point_falls_silent(tmp_path, rate, bits, quality):
    control = earbud(rate)
    control.sos.data[1, 0] = control.sos.new_tensor(section(rate, (12, 0.7), (18, quality)))
    device = CompiledFilter(control, tmp_path, bits=bits, level=-30)
    for loudness in (0.3, 10):  # the second saturates
        x = np.pad(loudness * rumble(2, rate // 10, rate), [(0, 0), (0, int(rate * (1 + quality / 2)))])
        y = device.process(x)
        assert y[rate // 5 : rate // 4].any()
        assert not y[-rate // 4 :].any()


def test_the_worst_signal_at_the_level_overflows_no_section(tmp_path):
    # A resonance of 19 dB, which the next section takes out again.
    peak, dip = section(8000, (500, 1), (500, 9)), section(8000, (500, 9), (500, 1), 0.5)
    sos = np.ldexp(np.rint(np.ldexp([[peak, dip], [[0, 0, 0, 1, 0, 0]] * 2], 27)), -27)
    control = ssanc.BiquadFilter(sos, sample_rate=8000)
    x = 0.1 * np.sign(signal.sosfilt(sos[0, :1], signal.unit_impulse(900)))[::-1] * np.ones((2, 1))
    assert signal.sosfilt(sos[0, :1], x[0]).max() > 1.1
    exact = control(x).detach().numpy()
    assert relative_error(CompiledFilter(control, tmp_path, bits=32).process(x), exact) < 1e-6
    assert relative_error(CompiledFilter(control, tmp_path, bits=32, level=-40).process(x), exact) > 1e-2


@pytest.mark.filterwarnings("ignore:rounding changes")
@pytest.mark.parametrize(("bits", "gain"), [(2, 40), (8, 1e-25), (32, 0.5)])
def test_a_fixed_point_fir_filter_saturates(tmp_path, bits, gain):
    control = ssanc.ControlFilter(np.full((2, 9), gain))
    y = CompiledFilter(control, tmp_path, bits=bits, ending=".c").process(np.repeat([[1.0, -1]] * 2, 10, axis=1))
    assert y[[9, 19]] == pytest.approx([1, -1] if gain > 0.1 else [0, 0])


def test_two_files_link_into_one_program(tmp_path):
    ssanc.export_filter(random_filter(0), tmp_path / "left.c")
    ssanc.export_filter(random_biquads(0), tmp_path / "right.c", bits=32)
    (tmp_path / "main.c").write_text(
        '#define LEFT_DECLARATIONS_ONLY\n#define RIGHT_DECLARATIONS_ONLY\n#include "left.c"\n#include "right.c"\n'
        "int main(void) { left_state l; right_state r; const float x[3] = {1, 1, 1}; const int32_t i[3] = {9999};\n"
        "left_init(&l); right_init(&r); left_process(&l, x); right_process(&r, i);\n"
        "return !(left_process(&l, x) != 0 && right_process(&r, i) != 0); }\n"
    )
    cc(tmp_path, "main.c", "left.c", "right.c", "-o", "main")
    subprocess.run(tmp_path / "main", check=True)


def test_a_filter_with_no_finite_output_keeps_its_tables(tmp_path):
    with pytest.warns(ssanc.DesignWarning, match="no code"):
        ssanc.export_filter(ssanc.ControlFilter([[1.0], [-1.0]], [1.0]), tmp_path / "device.h")
    assert table((tmp_path / "device.h").read_text(), "weight").tolist() == [[1], [-1]]


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="the optional package gcc-arm-none-eabi is missing")
def test_it_needs_no_library_on_a_cortex_m(tmp_path):
    files = {tmp_path / "a.c": None, tmp_path / "b.c": 32}
    for file, bits in files.items():
        ssanc.export_filter(earbud(192_000), file, bits=bits)
    lines = subprocess.check_output([ROOT / "scripts/cortex_m_size.sh", *files], text=True).splitlines()[1:]
    assert [line.split()[-1] for line in lines] == ["nothing"] * 2
    assert all(0 < int(line.split()[1]) < 2000 for line in lines)
