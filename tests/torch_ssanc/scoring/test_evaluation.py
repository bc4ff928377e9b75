import sys

import numpy as np
import pytest
from pystoi import stoi
from scipy import signal

import torch_ssanc as ssanc
from tests.oracle import run_loop
from tests.problems import RATE, random_problem
from torch_ssanc.acoustics.bands import IMPORTANCE
from torch_ssanc.scoring.estoi import Estoi
from torch_ssanc.scoring.metrics import METRICS
from torch_ssanc.scoring.pesq_estoi import PerceptualMeter


def bands(x):
    power, frequencies = np.abs(np.fft.rfft(x)) ** 2, np.fft.rfftfreq(len(x), 1 / RATE)
    edges = [(1000 * 10 ** ((n - 0.5) / 10), 1000 * 10 ** ((n + 0.5) / 10)) for n in range(-8, 10)]
    return np.array(
        [power[(frequencies >= low) & (frequencies < high)].sum() for low, high in edges if high <= RATE / 2]
    )


@pytest.mark.parametrize("loop", ["ideal", "closed"])
def test_metrics_from_their_definitions(loop):
    scene, paths, spec = random_problem(1)
    control = ssanc.stabilize(scene, paths, spec)
    literal = control.with_weight(control.weight, paths[2]) if loop == "ideal" else control
    (speech, drive), (noise, more_drive) = (run_loop(literal, x, paths[2]) for x in (scene.speech, scene.noise))
    target = spec.alpha * np.pad(scene.speech[1], (spec.delay, 0))[:700]
    gain = 10 * np.log10(bands(noise) / bands(scene.noise[-1]))
    weights = IMPORTANCE[: len(gain)] / IMPORTANCE[: len(gain)].sum()
    expected = {
        "nr": 10 * np.log10(np.sum(scene.noise[-1] ** 2) / np.sum(noise**2)),
        "sd": weights @ (10 * np.log10(bands(speech - target) / bands(target))),
        "snr_gain": weights @ (10 * np.log10(bands(speech) / bands(scene.speech[-1])) - gain),
        "power": 10 * np.log10(np.sum((drive + more_drive) ** 2) / np.sum(scene.mixture[-1] ** 2)),
        "amplification": gain.max(),
    }
    scores = ssanc.evaluate(control, scene, paths, loop, expected)
    assert {name: values[2] for name, values in scores.items()} == pytest.approx(expected, abs=1e-8)


def test_unstable_paths_get_no_numbers():
    scene, paths, spec = random_problem(1)
    control, paths = ssanc.stabilize(scene, paths, spec), paths * [[1], [100], [1], [1], [1]]
    for scores in (ssanc.evaluate(control, scene, paths), ssanc.SpectralScorer(scene, paths, spec)(control)):
        assert scores.stable.tolist() == np.isfinite(scores["nr"]).tolist() == [True, False, True, True, True]
    with pytest.raises(ssanc.InputError, match="unstable"):
        ssanc.render(control, scene.mixture, paths[1])


@pytest.mark.parametrize("loop", ["ideal", "closed"])
def test_spectra_give_the_time_domain_scores(loop):
    scene, paths, spec = random_problem(1, samples=100_003)
    control = ssanc.stabilize(scene, paths, spec)
    fast = ssanc.SpectralScorer(scene, paths, spec)(control, loop)
    for name, values in ssanc.evaluate(control, scene, paths, loop, fast).items():
        np.testing.assert_allclose(fast[name], values, atol=0.02)


def test_perceptual_scores_are_the_packages_own(quick):
    pesq = pytest.importorskip("pesq").pesq
    scene, path = quick.scene, quick.ears.paths[0]
    control = ssanc.design(scene, path, quick.spec)
    clean = np.pad(scene.speech[scene.reference], (quick.spec.delay, 0))[: scene.speech.shape[-1]]
    signals = np.array([clean, ssanc.render(control, scene.mixture, path), scene.mixture[-1]])
    narrow = signal.resample_poly(signals, 1, 2, axis=-1)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    scores = ssanc.evaluate(control, scene, path, metrics=("pesq", "estoi"))
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    on, off = (stoi(clean, heard, 16000, extended=True) for heard in signals[1:])
    assert scores["estoi"][0] == pytest.approx(on - off, abs=2e-3)
    on, off = (pesq(8000, narrow[0], heard, "nb") for heard in narrow[1:])
    assert scores["pesq"][0] == pytest.approx(on - off, abs=0.02)


@pytest.mark.parametrize("samples", [20_000, 20_096, 20_097])
def test_estoi_is_pystois(quick, samples):
    clean, noise = quick.scene.speech[0, :samples], quick.scene.noise[0, :samples]
    assert Estoi(clean)(clean + noise) == pytest.approx(stoi(clean, clean + noise, 10_000, extended=True), abs=1e-12)


@pytest.mark.parametrize("rate", [8000, 16_000, 40_000, 44_100, 48_000])
@pytest.mark.parametrize("heard", ["muffled", "loud treble"])
def test_estoi_is_pystois_at_every_rate(quick, rate, heard):
    clean = signal.resample_poly(quick.scene.speech[0, :24_000], rate, 16_000)
    if heard == "muffled":
        degraded = signal.sosfilt(signal.butter(8, 500, fs=rate, output="sos"), clean)
    else:
        hiss = np.random.default_rng(0).standard_normal(len(clean))
        degraded = clean + 30 * clean.std() * signal.sosfilt(
            signal.butter(12, min(5500, 0.45 * rate), "high", fs=rate, output="sos"), hiss
        )
    assert PerceptualMeter("estoi", clean, rate)(degraded) == pytest.approx(stoi(clean, degraded, rate, True), abs=1e-6)


def test_missing_metrics_say_why(monkeypatch):
    scene, paths, spec = random_problem(1)
    control = ssanc.design(scene, paths, spec)

    def reasons(other):
        scores = ssanc.evaluate(control, other, paths[0], "ideal", METRICS)
        assert {name for name, values in scores.items() if np.isnan(values[0])} == set(scores.missing)
        return scores.missing

    assert "too short" in reasons(scene)["estoi"]
    silent = reasons(ssanc.Scene(0 * scene.speech, scene.noise, scene.reirs, 4, 1, RATE))
    assert {name for name in silent if "silent" in silent[name]} == {"sd", "snr_gain", "talker_level", "pesq", "estoi"}
    mixture = reasons(ssanc.Scene.from_mixture(scene.mixture, scene.reirs, 4, 1, RATE))
    assert {name for name in mixture if "mixture" in mixture[name]} == set(METRICS) - {"power", "gain", "hiss"}
    monkeypatch.setitem(sys.modules, "pesq", None)
    assert "not installed" in reasons(scene)["pesq"]
    with pytest.raises(ssanc.InputError, match="sample rate"):
        ssanc.evaluate(control, ssanc.Scene(scene.speech, scene.noise, scene.reirs), paths)
