import json
import os

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy import signal

import torch_ssanc as ssanc
from tests.conftest import ROOT
from tests.problems import random_biquads, random_filter, random_problem, relative_error


@pytest.mark.parametrize("length", [5, 300])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-13), (torch.float32, 1e-5)])
def test_layer_is_a_sum_of_delayed_fir_filters(length, dtype, tolerance):
    rng = np.random.default_rng(0)
    weight, x = rng.standard_normal((3, length)), rng.standard_normal((2, 4, 3, 211))
    layer = torch.nn.Sequential(ssanc.ControlFilter(weight, latency_ff=1, latency_fb=4)).to(dtype)
    expected = sum(signal.lfilter(np.pad(weight[k], (lag, 0)), 1, x[..., k, :]) for k, lag in enumerate([1, 1, 4]))
    output = layer(torch.tensor(x, dtype=dtype))
    assert output.dtype == dtype
    assert relative_error(output.detach(), expected) < tolerance


def test_layer_behaves_like_any_other():
    control, other = random_filter(0), random_filter(1)
    x = torch.randn(3, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0), requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, _: control(x), (x, control.weight))
    other.load_state_dict(control.state_dict())
    assert torch.equal(other(x), control(x))
    assert other.to("meta")(x.to("meta")).shape == (20,)
    with pytest.raises(ssanc.InputError, match="shape"):
        control(x.T)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_exact_round_trip(tmp_path, dtype):
    control = ssanc.stabilize(*random_problem(0, weighting=[[0, 1], [900, 0.1]])).to(dtype)
    control.save(tmp_path / "a.safetensors")
    loaded = ssanc.load(tmp_path / "a.safetensors")
    torch.testing.assert_close(loaded.state_dict(), control.state_dict(), rtol=0, atol=0)
    assert (repr(loaded), loaded.spec, loaded.record) == (repr(control), control.spec, control.record)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("length", [5, 300])
def test_a_trace_holds_at_any_size(length):
    rng = np.random.default_rng(0)
    control = ssanc.ControlFilter(rng.standard_normal((3, length)), latency_ff=2)
    traced = torch.jit.trace(control, torch.zeros(2, 3, 3000, dtype=torch.float64))
    for shape in [(3, 4701), (4, 3, 17), (2, 5, 3, 3000)]:
        x = torch.tensor(rng.standard_normal(shape))
        torch.testing.assert_close(traced(x), control(x))
    with pytest.raises(RuntimeError):
        traced(x[..., :1, :])
    with pytest.raises(ssanc.InputError, match="script"):
        torch.jit.script(torch.nn.Sequential(control))
    with pytest.raises(ssanc.InputError, match="traced"):
        torch.jit.trace(random_biquads(0), x)


def test_format_version_1_loads():
    control = ssanc.load(ROOT / "tests" / "fixtures" / "version1.safetensors")
    assert control.weight.tolist() == [[0.5, -0.25, 0.125], [1.0, 2.0, -3.0]]
    assert control.internal_model.tolist() == [0.0, 0.75]
    assert (control.sample_rate, control.latency_ff, control.latency_fb) == (16000, 1, 2)
    assert control.spec == ssanc.Spec(3, 10, 1.5, 2, 1, 2, 0.01, 0.3, True, False, "speech")
    assert control.record == {"design": "analytic", "stability": {"paths": 4, "unstable": 1, "margin": 0.5}}


def test_unreadable_files_are_refused(tmp_path):
    file = tmp_path / "a.safetensors"
    safetensors.torch.save_file({"sos": torch.ones(1)}, file, {"torch_ssanc": json.dumps({"format_version": 99})})
    with pytest.raises(ssanc.InputError, match=r"format version 99.*upgrade"):
        ssanc.load(file)
    random_filter(0).save(file)
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(ssanc.InputError, match="damaged"):
        ssanc.load(file)
    with pytest.raises(ssanc.InputError, match=r"no such file.*paper-refined"):
        ssanc.load("nothing")


def test_a_full_disk_keeps_the_earlier_file(tmp_path, monkeypatch):
    file = tmp_path / "a.safetensors"
    random_filter(0).save(file)
    before = file.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*a\.safetensors"):
        random_filter(1).save(file)
    assert (list(tmp_path.iterdir()), file.read_bytes()) == ([file], before)
