"""The biquad layer and its loop, against SciPy and against the FIR filter with the same impulse response."""

import functools
import json

import numpy as np
import pytest
import safetensors
import torch
from scipy import signal

import torch_ssanc as ssanc
from tests.conftest import ROOT
from tests.oracle import run_loop
from tests.problems import RATE, random_biquads, random_ears, random_filter, random_problem, relative_error

RNG = np.random.default_rng(0)
X, PATH, FEEDBACK = RNG.standard_normal((3, 301)), 0.3 * RNG.standard_normal(9), 0.1 * RNG.standard_normal((2, 5))


def as_fir(control, taps=800):
    weight = [signal.sosfilt(sos, signal.unit_impulse(taps)) for sos in control.sos.detach().numpy()]
    return ssanc.ControlFilter(weight, sample_rate=RATE, latency_ff=control.latency_ff, latency_fb=control.latency_fb)


def test_in_time_and_frequency():
    control, x = random_biquads(0), RNG.standard_normal((2, 4, 3, 50))
    assert relative_error(control(x).detach(), as_fir(control)(x).detach().numpy()) < 1e-13
    assert control(torch.tensor(x).float()).dtype == torch.float32
    frequencies = np.fft.rfftfreq(64, 4 / RATE)
    for response, sos, lag in zip(
        control.frequency_response(64, RATE // 4), control.sos.detach(), [1, 1, 2], strict=True
    ):
        expected = signal.sosfreqz(sos.numpy(), frequencies, fs=RATE)[1] * np.exp(
            -2j * np.pi * frequencies * lag / RATE
        )
        assert relative_error(response.detach(), expected) < 1e-13


def test_gradients():
    control, x = random_biquads(1), torch.tensor(X[:, :12], requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, _: control(x), (x, control.sos))
    scene, paths, spec = random_problem(0)
    cost = ssanc.ExpectedCost(scene, spec, check_stability=False)
    assert torch.autograd.gradcheck(lambda _: cost(control, 0.1 * paths), control.sos, fast_mode=True)


def test_files(tmp_path):
    for version, control in enumerate([random_filter(0), random_biquads(0, sample_rate=192_000)], 1):
        control.save(file := tmp_path / "a.safetensors")
        with safetensors.safe_open(file, "pt") as stream:
            assert json.loads(stream.metadata()["torch_ssanc"])["format_version"] == version
        assert repr(ssanc.load(file)) == repr(control)
        assert torch.equal(ssanc.load(file).coefficients, control.coefficients)


def test_format_version_2_loads():
    control = ssanc.load(ROOT / "tests" / "fixtures" / "version2.safetensors")
    assert control.sos.tolist() == [[[0.5, -0.25, 0.125, 1, -0.5, 0.25]], [[2, 0, 0, 1, 0.75, 0]]]
    assert (control.sample_rate, control.latencies, control.spec.mu, control.record) == (
        192_000,
        [1, 2],
        3,
        {"word": "5.27"},
    )


def test_stability_against_the_roots():
    verdicts = []
    for seed in range(60):
        control = random_biquads(seed, 1.0, latency_ff=seed % 2, latency_fb=seed % 3)
        sos, product = control.sos.detach().numpy(), functools.partial(functools.reduce, np.convolve)
        poles = [product(each[:, 3:]) for each in sos]
        characteristic = np.polynomial.Polynomial(product(poles))
        for k, (path, lag) in enumerate(zip([*FEEDBACK, PATH], control.latencies, strict=True)):
            characteristic -= np.pad(product([*sos[k, :, :3], path, *poles[:k], *poles[k + 1 :]]), (lag, 0))
        check = ssanc.stability(control, PATH, feedback=FEEDBACK)
        verdicts.append(check.stable[0])
        assert check.stable[0] == (np.abs(characteristic.roots()).min() > 1)
        sampled = np.abs(np.fft.rfft(characteristic.coef, 2**18) / np.fft.rfft(product(poles), 2**18)).min()
        assert check.margin[0] == pytest.approx(sampled, rel=1e-4, abs=1e-5)
    assert 10 < sum(verdicts) < 50


@pytest.mark.parametrize(("peak", "stable"), [(0.9, True), (1.1, False)])
def test_a_sharp_low_resonance_at_a_high_rate(peak, stable):
    band = np.concatenate(signal.iirpeak(30, 200, fs=384_000))
    control = ssanc.BiquadFilter([[band] * 3] * 2, sample_rate=384_000).scaled([1, peak])
    check = ssanc.stability(control, [1.0])
    assert check.stable[0] == stable
    assert not stable or check.margin[0] == pytest.approx(0.1, abs=1e-4)
    assert control.peak_gains()[1] == pytest.approx(20 * np.log10(peak), abs=1e-4)


def test_its_own_poles_count():
    control = random_biquads(0)
    control.sos.data[0, 1, 5] = 1.01
    assert not ssanc.stability(control, 0 * PATH).stable[0]
    scene, paths, spec = random_problem(0)
    assert np.isnan(ssanc.evaluate(control, scene, paths, "ideal", spec=spec)["nr"]).all()
    with pytest.warns(ssanc.DesignWarning, match="own poles"):
        ssanc.ExpectedCost(scene, spec)(control, 0.01 * paths)


@pytest.mark.parametrize("latency", [0, 2])
def test_streaming_and_rendering(latency):
    control = random_biquads(2, 0.05, latency_ff=latency, latency_fb=latency)
    heard = ssanc.simulate(control, X, PATH, feedback=FEEDBACK)
    assert relative_error(ssanc.render(control, X, PATH, feedback=FEEDBACK), heard) < 1e-10
    if latency:
        assert relative_error(heard, run_loop(as_fir(control, 301), X, PATH, FEEDBACK)[0]) < 1e-12
    controller = ssanc.Controller(control)
    parts = [ssanc.simulate(controller, part, PATH, feedback=FEEDBACK) for part in np.split(X, [1, 8, 200], axis=-1)]
    np.testing.assert_array_equal(np.concatenate(parts), heard)


def test_scores_and_cost_are_those_of_its_impulse_response():
    scene, paths, spec = random_problem(0)
    control, ears = random_biquads(3, 0.1), random_ears(0.5 * paths)
    scores, expected = (ssanc.evaluate(each, scene, ears, spec=spec) for each in (control, as_fir(control)))
    assert scores.stable.all()
    for name in expected:
        np.testing.assert_allclose(scores[name], expected[name], atol=1e-8)
    cost = ssanc.ExpectedCost(scene, spec)
    assert cost(control, ears).item() == pytest.approx(cost(as_fir(control), ears).item())


def test_at_a_higher_rate_than_the_audio():
    lowpass = signal.butter(2, 900, fs=4 * RATE, output="sos")
    control = ssanc.BiquadFilter([lowpass] * 3, sample_rate=4 * RATE, latency_ff=3, latency_fb=1).scaled(
        [1, -0.5, -0.7]
    )
    x = signal.sosfilt(signal.butter(8, 0.5, output="sos"), RNG.standard_normal((3, 4000))) * signal.windows.hann(4000)
    path = np.pad(signal.firwin(15, 0.6), (2, 0))
    rendered = ssanc.render(control, x, ssanc.Ears(path, sample_rate=RATE))
    assert relative_error(ssanc.simulate(control, x, path, sample_rate=RATE), rendered) < 1e-3
