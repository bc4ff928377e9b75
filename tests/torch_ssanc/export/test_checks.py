"""What is refused, and what is only said."""

import numpy as np
import pytest

import torch_ssanc as ssanc
from tests.problems import random_biquads, random_filter, random_problem
from tests.torch_ssanc.export.cascades import earbud

pytestmark = pytest.mark.filterwarnings("ignore:the exported filter is checked", "ignore:rounding changes")


def coarse(**record):
    """With 3 bits, its feedback tap goes from 0.4 to 0.5, and its outer tap from 1.4 to 1.5."""
    return ssanc.ControlFilter([[1.4], [0.4]], latency_fb=1, record=record)


def test_a_promised_margin_fails_only_where_rounding_loses_it(tmp_path):
    control, file = coarse(margin=0.55), tmp_path / "a.h"
    assert ssanc.export_filter(control, file, paths=[[0.5], [1.5]], bits=3).margin == pytest.approx([0.75, 0.25])
    file.unlink()
    with pytest.raises(ssanc.MarginError, match=r"margin 0.55 on 1 of 2 paths, down to 0.500; to export it anyway"):
        ssanc.export_filter(control, file, paths=[0.5], guard=[1.0], bits=3)
    with pytest.raises(ssanc.MarginError, match="1 of 2 paths"):
        ssanc.export_filter(control, file, paths=[[0.5], [1.5]], margin=0.55)
    assert not file.exists()
    with pytest.warns(ssanc.DesignWarning) as caught:
        ssanc.export_filter(control, file, paths=[1.0], bits=3, allow_unstable=True)
    assert any("misses the margin" in str(each.message) for each in caught)
    assert file.exists()


def test_the_gain_limit(tmp_path):
    file = tmp_path / "a.h"
    ssanc.export_filter(coarse(limits={"gain": 3.0}), file, bits=16)
    ssanc.export_filter(coarse(limits={"gain": 3.0}), file, bits=3, limits=ssanc.Limits())
    with pytest.raises(
        ssanc.LimitError, match=r"limits.gain of 3 dB, with 3.52 dB; use a form with more bits.*--limits.gain"
    ):
        ssanc.export_filter(coarse(limits={"gain": 3.0}), file, bits=3)
    with pytest.raises(ssanc.LimitError, match=r"with 2.92 dB"):
        ssanc.export_filter(coarse(), file, limits=ssanc.Limits(gain=2))


def test_the_overshoot_limit(tmp_path):
    noise = np.tile(np.random.default_rng(0).standard_normal(4000), (2, 1))
    scene, file = ssanc.Scene(0 * noise, noise, np.ones((2, 1)), sample_rate=40_000), tmp_path / "a.h"
    control = ssanc.ControlFilter([[1.4], [0.0]], spec=ssanc.Spec(alpha=1))  # 7.6 dB on a path of 1
    control.record = {"limits": {"overshoot": 7.8}}
    ssanc.export_filter(control, file, paths=[[1.0], [2.0]], scene=scene)
    ssanc.export_filter(control, file, paths=[0.5], guard=[1.0], scene=scene, bits=3)
    with pytest.raises(ssanc.LimitError, match=r"with 7.96 dB"):
        ssanc.export_filter(control, file, paths=[[1.0], [2.0]], scene=scene, bits=3)
    with pytest.raises(ssanc.LimitError, match=r"with 11.60 dB"):
        ssanc.export_filter(control, file, paths=[[1.0], [2.0]], scene=scene, limits=ssanc.Limits(overshoot=7.8))
    with pytest.warns(ssanc.DesignWarning, match="overshoot limit of 7.8 dB could not be checked"):
        ssanc.export_filter(control, file, paths=[1.0])


@pytest.mark.parametrize("bits", [None, 16, 24])
def test_a_design_that_ends_on_its_margin_is_written(tmp_path, bits):
    scene, paths, spec = random_problem(1)
    control = ssanc.stabilize(scene, paths, spec, 0.9)
    check = ssanc.export_filter(control, tmp_path / "a.h", paths=paths, bits=bits)
    assert check.margin.min() == pytest.approx(0.9, abs=0.02)


def test_paths_are_at_the_scenes_rate_and_guard_paths_at_theirs(tmp_path):
    scene, paths, _ = random_problem(1)
    control, ears = random_biquads(0, 0.05, sample_rate=16_000), ssanc.Ears(paths, sample_rate=8000)
    expected = ssanc.stability(control, ears).margin
    for given in ({"paths": paths[:3], "scene": scene}, {"paths": ears[:3]}):
        assert ssanc.export_filter(control, tmp_path / "a.npz", guard=paths[3:], **given).margin == pytest.approx(
            expected
        )


def test_a_missing_feedback_model_is_named(tmp_path):
    with pytest.warns(ssanc.DesignWarning, match="model of acoustic feedback"):
        ssanc.export_filter(coarse(feedback="modelled"), tmp_path / "a.h", paths=[0.5])


def test_poles_that_rounding_puts_on_the_circle(tmp_path):
    with pytest.raises(ssanc.InputError, match="as it would be written, the filter is unstable"):
        ssanc.export_filter(earbud(192_000), tmp_path / "a.h", bits=16)
    assert not ssanc.export_filter(earbud(192_000), tmp_path / "a.h", bits=16, allow_unstable=True).stable.any()
    assert "A section is unstable" in (tmp_path / "a.h").read_text()


STEEP = ssanc.BiquadFilter([[[9, -18, 9, 1, -1.9, 0.905]]] * 2, sample_rate=192_000)


@pytest.mark.parametrize(
    ("control", "name", "options", "words"),
    [
        (earbud(192_000), "a.wav", {}, "biquads cannot be written as .wav"),
        (earbud(192_000), "a.pt2", {}, "biquads cannot be written as .pt2"),
        (earbud(96_000), "a.h", {"format": "openearable"}, "192000 Hz, not 96000"),
        (earbud(192_000), "a.h", {"bits": 32, "level": -3}, r"sine at -3 dB .* at most -1\d"),
        (earbud(192_000), "a.h", {"bits": 2}, "does not fit 2 bits"),
        (STEEP, "a.h", {"format": "openearable"}, "18 does not fit 5.27"),
        (random_filter(0), "a.h", {"format": "openearable"}, "an FIR filter cannot"),
        (random_filter(0), "a.c", {"format": "cmsis-f32"}, "name a .h file"),
        (random_filter(0), "a.h", {"format": "cmsis-q31", "bits": 16}, "give no bits"),
        (random_filter(0), "a.h", {"format": "cmsis"}, "format must be one of"),
        (random_filter(0), "a.mat", {"bits": 16}, "bits must be 2 to 32"),
        (random_filter(0), "a.h", {"level": 3}, "level is in dB"),
        (random_filter(0), "a.h", {"margin": -1}, "margin must be"),
        (random_filter(0), "a.h", {"limits": {"gain": 3}}, "must be a Limits"),
        (random_filter(0), "a.h", {"paths": ssanc.Ears([1.0], feedback_model=[[1.0]])}, "feedback_model must have"),
        ("a.safetensors", "a.h", {}, "got str"),
    ],
)
def test_refusals(tmp_path, control, name, options, words):
    with pytest.raises(ssanc.InputError, match=words):
        ssanc.export_filter(control, tmp_path / name, **options)
    assert not any(tmp_path.iterdir())
