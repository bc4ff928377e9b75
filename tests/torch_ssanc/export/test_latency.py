"""The hardware's share of the latency."""

import shutil
import subprocess
import warnings

import numpy as np
import pytest
import torch
from scipy.io import loadmat

import torch_ssanc as ssanc
from tests.problems import random_biquads, random_ears, random_filter, relative_error
from tests.torch_ssanc.export.cascades import earbud, rumble
from tests.torch_ssanc.export.compiled import CompiledFilter, cc, macro

pytestmark = pytest.mark.filterwarnings("ignore:the exported filter is checked")


@pytest.mark.parametrize("bits", [None, 32])
@pytest.mark.parametrize(("stated", "taken"), [("all", (3, 2)), ((2, 1), (2, 1)), (1, (1, 1)), ([0, 2], (0, 2))])
@pytest.mark.parametrize("make", [random_filter, random_biquads])
def test_code_and_converters_together_are_the_design(tmp_path, make, stated, taken, bits):
    control, x = make(1, latency_ff=3, latency_fb=2), rumble(3, 1100, 8000)
    ears = random_ears(np.array([[0.4, -0.2, 0.1]])).replace(primary=None)
    ears = ears.replace(feedback=4 * ears.feedback, feedback_model=4 * ears.feedback_model)
    device = CompiledFilter(control, tmp_path, bits=bits, paths=ears, device_latency=stated)
    inner = device.simulate(x, ears.secondary[0], feedback=ears.feedback[0], converters=taken)
    assert relative_error(inner, ssanc.simulate(control, x, ears)) < 1e-5
    assert device.check.margin == pytest.approx(ssanc.stability(control, ears).margin, rel=1e-4)
    assert (macro(device.text, "LATENCY_FF"), macro(device.text, "LATENCY_FB")) == (3 - taken[0], 2 - taken[1])


@pytest.mark.parametrize("stated", [3, (1, 3), -1, "some", (1, 1, 1), 0.5])
def test_what_the_design_does_not_allow_is_refused(tmp_path, stated):
    with pytest.raises(ssanc.InputError, match="latency"):
        ssanc.export_filter(random_filter(0), tmp_path / "a.h", device_latency=stated)
    assert not any(tmp_path.iterdir())


def test_unstated_latency_warns_with_the_paths_that_would_howl(tmp_path):
    # C = 1 + 0.8 g / z^n (1 + 1 / z) is stable for n = 1, and for n = 2 only on the weakest path.
    control = ssanc.ControlFilter([[0.0, 0.0], [-0.8, -0.8]], latency_fb=1)
    with pytest.warns(ssanc.DesignWarning, match="counts twice and 2 of 3 paths would howl"):
        assert ssanc.export_filter(control, tmp_path / "a.h", paths=[[0.5], [0.9], [1.0]]).stable.all()
    with warnings.catch_warnings(record=True, action="always") as caught:
        ssanc.export_filter(control, tmp_path / "a.h", paths=[[0.5]], device_latency=0)
    assert not caught


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.csv", {}),
        ("a.npz", {}),
        ("a.mat", {}),
        ("a.h", {"format": "cmsis-f32"}),
        ("a.h", {"format": "cmsis-q31"}),
        ("a.h", {"format": "openearable"}),
    ],
)
def test_tables_state_what_is_left(tmp_path, name, options):
    file = tmp_path / name
    with warnings.catch_warnings(action="ignore"):
        ssanc.export_filter(earbud(192_000), file, device_latency=(2, 1), **options)
    readers = {".npz": np.load, ".mat": loadmat}
    text = str(readers[file.suffix](file)["convention"]) if file.suffix in readers else file.read_text()
    assert "must add 0 samples of delay on the outer channels and 2 on the inner one" in text


def test_a_torch_program_holds_only_the_rest(tmp_path):
    control, x = random_filter(0, latency_ff=2, latency_fb=2), torch.tensor(rumble(3, 50, 8000)).float()
    ssanc.export_filter(control, tmp_path / "a.pt2", device_latency="all")
    early = torch.export.load(tmp_path / "a.pt2").module()(torch.stack([x, x]))[0]
    torch.testing.assert_close(early[:-2], control(x)[2:])


@pytest.mark.parametrize("bits", [None, 32])
def test_cpp_links_against_the_c_file(tmp_path, bits):
    if not shutil.which("c++"):
        pytest.skip("no C++ compiler")
    for name in ("ear.c", "other.h"):
        ssanc.export_filter(earbud(192_000), tmp_path / name, bits=bits, device_latency="all")
    (tmp_path / "main.cpp").write_text(
        '#define EAR_DECLARATIONS_ONLY\n#include "ear.c"\n#include "other.h"\n'
        "int main() { ear_state s; ear_sample x[2] = {0, 0}; ear_init(&s); return ear_process(&s, x) != 0; }\n"
    )
    cc(tmp_path, "-c", "ear.c")
    subprocess.run(["c++", "-Wall", "-Werror", "main.cpp", "ear.o"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "a.out"], check=True)
