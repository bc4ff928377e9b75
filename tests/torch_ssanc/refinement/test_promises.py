"""Over small random problems: a filter keeps what was asked, or there is one clear message."""

import contextlib
import warnings

import numpy as np
import pytest
from scipy import signal

import torch_ssanc as ssanc
from tests.problems import RATE
from torch_ssanc import refine


def random_request(seed):
    """Rumbling noise whose channels all but repeat each other, as a real earbud's do."""
    rng = np.random.default_rng(seed)
    outer, count = rng.integers(1, 3), rng.integers(1, 5)
    source = signal.lfilter([1], [1, -rng.choice([0.5, 0.97, 0.999])], rng.standard_normal(3000))
    source = signal.sosfilt(signal.butter(6, rng.choice([0.05, 0.3, 0.95]), output="sos"), source)
    routes = rng.standard_normal((outer + 1, 9)) * 0.6 ** np.arange(9)
    noise = signal.fftconvolve(source[None], routes, axes=-1)[:, :3000]
    noise += rng.choice([0, 1e-6, 1e-2]) * noise.std() * rng.standard_normal(noise.shape)
    noise *= rng.choice([1e-3, 1.0, 1e3])
    scene = ssanc.Scene.from_noise(noise, sample_rate=RATE)
    if rng.random() < 0.3:
        speech = signal.fftconvolve(noise.std() * rng.standard_normal((1, 3000)), routes[::-1], axes=-1)[:, :3000]
        scene = ssanc.Scene(speech, noise, ssanc.estimate_reirs(routes[::-1], 0, 8, 24), 8, 0, RATE)
    paths = 0.7 ** np.arange(7) * (rng.standard_normal(7) + 0.2 * rng.standard_normal((count, 7)))
    beta = rng.choice([None, None, 0.0, 1e-12, 1e-6])
    latencies = {"latency_ff": rng.integers(3), "latency_fb": rng.integers(3)}
    spec = ssanc.Spec(rng.choice([4, 24, 140]), 1, 1, 3, **latencies, beta_ff=beta, beta_fb=beta)
    limits = ssanc.Limits(rng.choice([None, -3.0, 20.0]), rng.choice([None, None, 1.0, 6.0]))
    return scene, rng.choice([0.01, 1.0, 30.0]) * paths, spec, rng.choice([0.2, 0.5, 0.9]), limits


@pytest.mark.parametrize("seed", range(24))
def test_promises_or_one_message(seed):
    scene, paths, spec, margin, limits = random_request(seed)
    filters = []

    @contextlib.contextmanager
    def or_one_message():
        try:
            with warnings.catch_warnings(action="ignore", category=ssanc.DesignWarning):
                yield
        except ssanc.InputError as error:
            assert "\n" not in str(error)
            assert any(word in str(error) for word in ("beta", "limits.", "margin", "word"))

    with or_one_message():
        filters.append(ssanc.stabilize(scene, paths, spec, margin, limits=limits))
        filters.append(refine(filters[0], scene, paths, spec, margin, limits=limits, iterations=12))
    if seed % 3 == 0:
        with or_one_message():
            filters.append(ssanc.design_biquads(scene, paths, spec, ssanc.Chip(2), margin, limits=limits, starts=1))
    for control in filters:
        assert ssanc.stability(control, paths).meets(margin)
        scores = ssanc.evaluate(control, scene, paths, metrics=limits.stated(), spec=spec)
        assert all(scores[name].max() <= limit + 1e-6 for name, limit in limits.stated().items())


def test_a_gain_limit_on_a_two_channel_recording():
    rate, rng = 48_000, np.random.default_rng(0)
    outer = signal.lfilter([1], [1, -0.97], rng.standard_normal(rate))
    noise = np.stack([outer, signal.fftconvolve(outer, ssanc.simulated_primary_paths(1, rate)[0])[:rate]])
    scene = ssanc.Scene.from_noise(noise + 0.01 * outer.std() * rng.standard_normal(noise.shape), sample_rate=rate)
    paths, spec = ssanc.simulated_paths(6, rate)[:, :512], ssanc.Spec(taps=128, latency_ff=0, latency_fb=1)
    limits = ssanc.Limits(gain=20)
    control = refine(ssanc.stabilize(scene, paths, spec, limits=limits), scene, paths, spec, limits=limits)
    assert control.record["improved"]
    assert control.peak_gains().max() <= 20
