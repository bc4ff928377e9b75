import shutil
import subprocess

import numpy as np
import pytest
import soundfile
import torch
from scipy.io import loadmat

import torch_ssanc as ssanc
from tests.problems import RATE, random_filter, relative_error, taps

pytestmark = pytest.mark.filterwarnings("ignore:the exported filter is checked")

PROGRAM = """
#include <stdio.h>
#include "filter.h"
static double x[LEFT_EAR_CHANNELS][50];
int main(void) {
    for (int k = 0; k < LEFT_EAR_CHANNELS; k++)
        for (int n = 0; n < 50; n++)
            if (scanf("%lf", &x[k][n]) != 1) return 1;
    for (int n = 0; n < 50; n++) {
        double y = 0;
        for (int k = 0; k < LEFT_EAR_CHANNELS; k++) {
            int latency = k < LEFT_EAR_CHANNELS - 1 ? LEFT_EAR_LATENCY_FF : LEFT_EAR_LATENCY_FB;
            for (int i = 0; i < LEFT_EAR_TAPS && i <= n - latency; i++)
                y += left_ear_weight[k][i] * x[k][n - i - latency];
        }
        printf("%.12g\\n", y / WEIGHT_SCALE);
    }
    for (int i = 0; i < LEFT_EAR_MODEL_TAPS; i++) printf("%.12g\\n", left_ear_internal_model[i] / MODEL_SCALE);
    return 0;
}
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
@pytest.mark.parametrize(("bits", "tolerance"), [(None, 1e-6), (16, 2e-4), (24, 1e-6), (32, 1e-8)])
def test_a_c_program_gives_the_layers_output(tmp_path, bits, tolerance):
    control, x = random_filter(0), np.random.default_rng(0).standard_normal((3, 50))
    header = tmp_path / 'Léft "ear*;#.h'
    ssanc.export_filter(control, header, bits=bits)
    header.rename(tmp_path / "filter.h")
    (tmp_path / "main.c").write_text(PROGRAM)
    scales = [
        f"-D{part}_SCALE=(double)(1LL << {f'LEFT_EAR_{part}_SHIFT' if bits else 0})" for part in ("WEIGHT", "MODEL")
    ]
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", *scales, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    printed = subprocess.check_output(tmp_path / "main", input=" ".join(map(str, x.ravel())), text=True)
    values = np.array(printed.split(), dtype=float)
    assert relative_error(values[:50], control(x).detach().numpy()) < tolerance
    assert relative_error(values[50:], control.internal_model.numpy()) < tolerance


@pytest.mark.parametrize("suffix", [".mat", ".wav", ".csv"])
def test_tables_hold_taps_and_conventions(tmp_path, suffix):
    control, file = random_filter(0), tmp_path / f"a{suffix}"
    control.weight.data[0, 0] = 7.5  # beyond a WAV's full scale
    ssanc.export_filter(control, file)
    if suffix == ".mat":
        stored = loadmat(file)
        weight, model, text = stored["weight"], stored["internal_model"][0], stored["convention"][0]
    else:
        found = ssanc.read_responses(file)
        weight, model = found.data[:3], found.data[3, :6]
        text = soundfile.SoundFile(file).comment if suffix == ".wav" else file.read_text()
        assert found.sample_rate == RATE
    np.testing.assert_allclose(weight, taps(control), rtol=1e-7)
    np.testing.assert_allclose(model, control.internal_model, rtol=1e-7)
    assert all(words in text for words in ("e = p + g * y", "8000 Hz", "latency_ff = 1", "latency_fb = 2", "hardware"))


@pytest.mark.parametrize(("length", "old_torch"), [(7, False), (100, False), (100, True)])
def test_torch_export_takes_any_size(tmp_path, monkeypatch, length, old_torch):
    if old_torch:
        monkeypatch.setattr("torch_ssanc.export.torch_program._EXPORTS_FFT", False)
    control = ssanc.ControlFilter(np.random.default_rng(0).standard_normal((3, length)), latency_ff=2)
    ssanc.export_filter(control, tmp_path / "a.pt2")
    x = torch.randn(5, 3, 333, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(torch.export.load(tmp_path / "a.pt2").module()(x), control(x), atol=1e-4, rtol=1e-4)


def test_unstable_filters_need_the_flag(tmp_path):
    control, file = ssanc.ControlFilter([[3.0], [0.6]], latency_fb=1), tmp_path / "a.h"
    assert ssanc.export_filter(control, tmp_path / "fine.h", paths=[1.5]).margin == pytest.approx(0.1)
    with pytest.raises(ssanc.InputError, match="as it would be written"):
        ssanc.export_filter(control, file, paths=[1.5], bits=3)
    control.record = {"stability": {"unstable": 2}}
    with pytest.raises(ssanc.InputError, match="record"):
        ssanc.export_filter(control, file)
    assert not file.exists()
    with pytest.warns(ssanc.DesignWarning, match="more bits"):
        assert not ssanc.export_filter(control, file, paths=[1.5], bits=3, allow_unstable=True).stable[0]
    assert file.exists()
