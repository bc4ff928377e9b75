import re

import numpy as np
import pytest
from scipy import signal

import torch_ssanc as ssanc
from tests.conftest import ROOT
from torch_ssanc.configuration.loading import load_config
from torch_ssanc.problem import load_problems
from torch_ssanc.synthetic.head import sphere_pressure
from torch_ssanc.synthetic.room import Listener


def levels(paths, frequencies=(100, 300, 1000, 3000, 8000)):
    return np.array([20 * np.log10(np.abs(signal.freqz(path, 1, frequencies, fs=40_000)[1])) for path in paths])


def test_spread_is_that_of_the_measured_ears():
    np.testing.assert_allclose(levels(ssanc.simulated_paths()).std(0), [2.7, 3.3, 2.1, 1.7, 1.2], atol=1.5)


def test_loose_open_and_blocked_fits_change_the_bass():
    ears, guards = levels(ssanc.simulated_paths(), [200])[:, 0], levels(ssanc.simulated_guard_paths(), [200])[:, 0]
    assert guards[2:].max() < ears.min() < np.median(ears) - 6
    assert guards[:2].min() > np.median(ears)


def test_sphere_has_its_known_limits():
    pressure = sphere_pressure(0.0875, np.array([5.0, 18000.0]), np.radians([0, 150]))
    np.testing.assert_allclose(np.abs(pressure[:, 0]), 1, atol=1e-3)
    assert np.angle(pressure[0, 0]) == pytest.approx(1.5 * 2 * np.pi * 5 * 0.0875 / 343, rel=1e-3)
    assert abs(pressure[0, 1]) == pytest.approx(2, abs=0.02)
    assert abs(pressure[1, 1]) < 0.3


def test_room_decays_as_asked_and_left_is_left():
    responses = Listener().responses(60, 1.8)
    decay = 10 * np.log10(np.cumsum(responses[0, ::-1] ** 2)[::-1] / np.sum(responses[0] ** 2))
    fitted = np.flatnonzero((decay < -5) & (decay > -30))
    assert -60 / np.polyfit(fitted / 40_000, decay[fitted], 1)[0] == pytest.approx(0.37, rel=0.1)
    assert np.abs(responses[0]).argmax() + 15 < np.abs(responses[2, :400]).argmax()
    with pytest.raises(ssanc.InputError, match="outside the room"):
        Listener(t60=0).responses(0, 5)


@pytest.mark.documented
def test_checkpoints_score_what_their_page_says():
    left, right = load_problems(load_config("paper", {"ear": "both"}))
    assert (right.scene.mixture.shape, right.ears.paths.shape) == ((5, 400_000), (44, 1800))
    speech, noise = (
        sum(np.sum(getattr(p.scene, part)[-1] ** 2) for p in (left, right)) for part in ("speech", "noise")
    )
    assert 10 * np.log10(speech / noise) == pytest.approx(-7, abs=0.05)
    rows = re.findall(r"^\| `([\w-]+)` \|(.*)\|$", (ROOT / "checkpoints" / "README.md").read_text(), re.MULTILINE)
    assert {name for name, _ in rows} == {file.stem for file in (ROOT / "checkpoints").glob("*.safetensors")}
    for name, cells in rows:
        problem = left if "left" in name else right  # the default run has the same scene and ears
        if name.startswith(("adaptive", "conversation")):
            [problem] = load_problems(load_config(name))
        ears, metrics = problem.ears, ["nr", "sd", "snr_gain"]
        scores = ssanc.evaluate(ssanc.load(name), problem.test_scene, ears[:], metrics=metrics)
        margin = ssanc.stability(ssanc.load(name), ears.checked_ears(ears.design)).margin.min()
        actual = [scores["nr"].mean(), scores["sd"].mean(), scores["snr_gain"].mean(), margin]
        assert actual == pytest.approx(
            [float(cell.strip() or "nan") for cell in cells.split("|")], abs=0.01, nan_ok=True
        )
