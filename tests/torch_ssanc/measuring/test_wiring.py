"""Takes that are each fine, and do not fit together."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import torch_ssanc as ssanc
from torch_ssanc.data.journal import Journal, keeping
from torch_ssanc.data.pairing import check_pairing
from torch_ssanc.support.inputs import join_rows
from torch_ssanc.synthetic.room import Listener
from training.cli import main

RATE = 24_000
SPEC = ssanc.Spec(taps=32, latency_ff=0, latency_fb=0)
G = ssanc.simulated_paths(10, RATE, seed=3)[:, :400]
P = ssanc.simulated_primary_paths(10, RATE, seed=3)[:, :400]
NOISE = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal(2 * RATE))


def findings(paths=G, primary=None, audio=None, reference=0):
    scene = ssanc.Scene.from_noise(NOISE if audio is None else audio, reference, RATE)
    ears = ssanc.Ears(paths, primary=P if audio is None and primary is None else primary)
    return " ".join(text for text in ssanc.diagnose(scene, ears, SPEC) if "slower than the sound" not in text)


def changed(paths, rows, change):
    paths = paths.copy()
    paths[rows] = change(paths[rows])
    return paths


@pytest.mark.parametrize("ear", [0, 5, 9])
@pytest.mark.parametrize(("order", "swapped"), [([0, 1, 2], None), ([2, 1, 0], 0), ([0, 2, 1], 1)])
def test_the_inner_microphone_in_another_channel(ear, order, swapped):
    audio = np.array([NOISE, np.roll(NOISE, 1), signal.lfilter(P[ear], 1, NOISE)])[order]
    found = findings(audio=audio)
    assert found == "" if swapped is None else f"before outer microphone {swapped}, and" in found


def test_an_inner_microphone_that_is_only_louder_is_not_called_swapped():
    found = findings(audio=np.array([NOISE, 30 * signal.lfilter(P[0], 1, NOISE)]))
    assert "the same gain" in found and "swapped" not in found
    assert "from the inner microphone to the outer one" in findings(primary=100 * P)


@pytest.mark.parametrize(
    ("rows", "named"), [([6], "Primary path 6 has"), ([0, 2, 4, 6, 8], "paths 0, 2, 4, 6, 8 have")]
)
def test_inverted_primary_paths(rows, named):
    assert f"{named} the opposite sign" in findings(primary=changed(P, rows, np.negative))
    assert findings() == findings(primary=-P) == ""


def test_paths_of_another_kind_among_the_ears():
    assert "Paths 1, 3 are 3" in findings(changed(G, [1, 3], lambda rows: rows / 35))
    assert "Primary path 2 is 3" in findings(primary=changed(P, [2], lambda rows: rows / 50))
    tweeter = signal.butter(2, 2500, "high", fs=RATE)
    found = findings(changed(G, slice(5, None), lambda rows: signal.lfilter(*tweeter, rows)))
    assert "Paths 5, 6, 7, 8, 9 are" in found and "select" in found and "polarity" not in found


@pytest.mark.parametrize(
    ("first", "second", "partner"),
    [
        ("g/L_s0 g/L_s1 g/R_s0 g/R_s1", "p/s0_L p/s0_R p/s1_L p/s1_R", "s1_L"),
        ("sec_ear01_left sec_ear01_right", "Ear1R Ear1L", "Ear1L"),
        ("a/g b/g c/g", "b/p a/p c/p", "p"),
        ("g1 g2 g3", "p2 p3 p4", "p2"),
        ("g/L_s0 g/R_s0 g/L_s1 g/R_s1", "p/s0_L p/s0_R p/s1_L p/s1_R", None),
        ("s1_fit2 s2_fit1", "p1_fit2 p2_fit1", None),
        ("one two", "first second", None),
        ("all all", "x y", None),
    ],
)
def test_files_that_pair_otherwise_by_name(first, second, partner):
    with keeping(Journal()) as journal:
        check_pairing("a", [Path(name) for name in first.split()], "b", [Path(name) for name in second.split()])
    assert [f"belongs with {partner}." in text for text in journal.guesses] == [True] * bool(partner)


def head_problem(folder, changes=(), names=True, sense=1):
    """Two outer microphones and the right inner one, stored as (taps, microphones, directions)."""
    azimuths = np.arange(0.0, 360, 45)
    listener = Listener([90, 270], t60=0, sample_rate=RATE)
    responses = join_rows(*(listener.responses(sense * each, 1.0)[None, [0, 1, 3]] for each in azimuths))
    np.savez(folder / "head.npz", ir=responses.T, fs=RATE, **({"azimuth": azimuths} if names else {}))
    np.savez(folder / "g.npz", g=G.reshape(2, 5, -1), fs=RATE)
    scene = {"responses": "head.npz", "duration": 1, "talker": {"audio": "none"}, "noises": [{"azimuth": 45}]}
    return ssanc.Problem.load({"root": folder, "scene": scene, "paths.files": "g.npz"}, dict(changes))


@pytest.mark.parametrize(
    ("sense", "changes", "warned"),
    [(1, {}, False), (-1, {}, True), (-1, {"scene.responses.clockwise": True}, False), (1, {"ear": "left"}, True)],
)
def test_mirrored_azimuths(tmp_path, sense, changes, warned):
    assert ("other way round" in " ".join(head_problem(tmp_path, changes, sense=sense).warnings)) == warned


def test_the_azimuths_tell_directions_from_microphones_and_merged_axes_are_named(tmp_path):
    named = head_problem(tmp_path)
    given = head_problem(tmp_path, {"scene.azimuths": list(range(0, 360, 45))}, names=False)
    np.testing.assert_array_equal(given.scene.noise, named.scene.noise)
    assert named.scene.channels == 3 and "axes of 2 and 5 responses were merged" in " ".join(named.journal.facts)


def test_inspect_finds_the_mirrored_public_set(data, tmp_path, capsys):
    for name, mirrored in (("UniS_Anechoic_BRIR_48k", True), ("mit_kemar_normal_pinna", False)):
        main(["inspect", str(data / "sofa" / f"{name}.sofa"), "--out", str(tmp_path / f"{name}.png")])
        assert ("mirrored" in "".join(capsys.readouterr())) == mirrored
