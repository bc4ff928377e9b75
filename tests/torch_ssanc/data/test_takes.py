"""Simulated takes with the faults of sound cards, read as a configuration reads them."""

import numpy as np
import pytest
import soundfile
from scipy import io, signal

import torch_ssanc as ssanc
from tests.problems import relative_error
from tests.torch_ssanc.export import sounds
from torch_ssanc import refine
from torch_ssanc.configuration.keys import Source
from torch_ssanc.configuration.loading import load_config
from torch_ssanc.data.journal import Journal, keeping
from torch_ssanc.data.sources import read_source
from torch_ssanc.measuring.path_checks import check_paths
from torch_ssanc.problem import load_problems
from training.cli import main

RATE, TAPS, CARD = 32_000, 300, 21
G = ssanc.simulated_paths(4, RATE)[:, :TAPS] * signal.windows.tukey(2 * TAPS, 0.3)[TAPS:]
SWEEP = 0.1 * ssanc.exponential_sweep(0.8, RATE)
NOISE = 0.04 * np.random.default_rng(1).standard_normal(2 * RATE)
PINK = sounds.peaking_at(-15, sounds.pink(2 * RATE, RATE, band=(15, RATE)))


def drifting(y, ppm):
    return np.interp(np.arange(len(y)) * 8 / (1 + ppm * 1e-6), np.arange(8 * len(y)), signal.resample_poly(y, 8, 1))


def write_takes(folder, played, change=lambda y: y, delays=(CARD,) * 4, stated=None, loopback=False):
    soundfile.write(folder / "played.wav", played if stated is None else stated, RATE, "FLOAT")
    for ear, (path, delay) in enumerate(zip(G, delays, strict=True)):
        x = np.pad(played, (delay, RATE // 4 - delay))
        heard = change(signal.fftconvolve(x, path)[: len(x)]) + 2e-5 * np.random.default_rng(ear).standard_normal(
            len(x)
        )
        take = np.c_[change(x), heard] if loopback else heard
        soundfile.write(folder / f"take{ear}.wav", np.clip(take, -1, 1), RATE, "PCM_24")


def read(folder, kind="sweep", **settings):
    """The paths, and all warnings in one text."""
    how = {"loopback": 0} if kind == "loopback" else {kind: folder / "played.wav", "start": CARD}
    with keeping(Journal()) as journal:
        found = read_source(Source([folder / "take*.wav"], taps=TAPS, **how | settings), "paths", RATE, rows=True)
    return found, "\n".join([*journal.guesses, *check_paths(found.data, RATE)])


@pytest.mark.parametrize(
    ("kind", "played", "stated"),
    [
        ("sweep", SWEEP, None),
        ("sweep", SWEEP, np.c_[SWEEP, SWEEP]),
        ("sweep", SWEEP, np.c_[0 * SWEEP, SWEEP]),
        ("excitation", NOISE, None),
        ("excitation", PINK, None),
    ],
)
def test_clean_takes_get_no_warning(tmp_path, kind, played, stated):
    write_takes(tmp_path, played, stated=stated)
    found, warnings = read(tmp_path, kind)
    assert relative_error(found.data, G) < 0.01 and not warnings and found.band is None


@pytest.mark.parametrize("played", [SWEEP, NOISE], ids=["sweep", "noise"])
def test_a_loopback_removes_the_delay_its_changes_and_the_drift(tmp_path, played):
    write_takes(tmp_path, played, lambda y: signal.resample(y, len(y) + 4)[: len(y)], [900, 20, 333, 5], loopback=True)
    found, warnings = read(tmp_path, "loopback")
    assert relative_error(found.data, G) < 0.02 and not warnings
    with pytest.raises(ssanc.InputError, match="channels are swapped"):
        read(tmp_path, "loopback", loopback=1)


def without_samples(where, count):
    return lambda y: np.pad(np.delete(y, slice(where, where + count)), (0, count))


@pytest.mark.parametrize(
    ("kind", "played", "settings", "message"),
    [
        ("excitation", NOISE, {"change": lambda y: drifting(y, 80)}, r"moves by [789]\d ppm, so the clocks drift"),
        ("excitation", PINK, {"change": lambda y: drifting(y, -150)}, "the clocks drift"),
        ("excitation", NOISE, {"change": without_samples(50_000, 16)}, "jumps by 16 samples near 1.[58] s"),
        ("excitation", NOISE, {"change": without_samples(20_000, 512)}, "samples were lost"),
        ("sweep", SWEEP, {"change": without_samples(15_000, 256)}, "samples were lost"),
        ("sweep", SWEEP, {"stated": SWEEP[::-1]}, "not a recording of this signal"),
        ("sweep", SWEEP, {"stated": 0.1 * ssanc.exponential_sweep(0.6, RATE)}, "not a recording of this signal"),
        ("excitation", NOISE, {"stated": NOISE[::-1]}, "not a recording of this signal"),
        ("sweep", SWEEP, {"delays": [3000] * 4}, r"near sample 300\d"),
        ("excitation", NOISE, {"delays": [CARD, CARD, 700, CARD]}, r"take2\.wav: .* near sample 70\d"),
        ("sweep", SWEEP, {"stated": np.c_[SWEEP, SWEEP[::-1]]}, "channels differ"),
    ],
)
def test_a_take_that_the_path_does_not_explain_is_refused(tmp_path, kind, played, settings, message):
    write_takes(tmp_path, played, **settings)
    with pytest.raises(ssanc.InputError, match=message):
        read(tmp_path, kind)


@pytest.mark.parametrize(
    ("played", "settings", "message"),
    [
        (9 * SWEEP, {}, "4 takes clipped (take0.wav, take1.wav"),
        (SWEEP, {"change": lambda y: np.clip(y, -0.1, 0.1)}, "4 takes clipped"),
        (SWEEP, {"change": lambda y: 0.9 * y / np.abs(y).max()}, "gains were lost"),
        (SWEEP, {"delays": [CARD, CARD + 15, CARD + 7, CARD + 30]}, "delays disagree"),
        (SWEEP, {"delays": [CARD, CARD + 8, CARD, CARD]}, "Path 1 has a delay of"),
        (0.1 * ssanc.exponential_sweep(0.8, RATE, 20, 6000), {}, "nothing is known above 6000 Hz"),
        (0.1 * ssanc.exponential_sweep(0.8, RATE, 100), {}, "the excitation begins at"),
    ],
)
def test_each_fault_gets_one_warning(tmp_path, played, settings, message):
    write_takes(tmp_path, played, **settings)
    warnings = read(tmp_path)[1]
    assert message in warnings and "\n" not in warnings


@pytest.mark.parametrize("by", [np.inf, 2])
def test_normalised_responses(tmp_path, by):
    for ear, path in enumerate(G):
        soundfile.write(tmp_path / f"ear{ear}.wav", 0.5 * path / np.linalg.norm(path, by), RATE, "PCM_24")
    with keeping(Journal()) as journal:
        read_source(Source([tmp_path]), "paths", 48_000, rows=True)
    assert ["gains were lost" in text for text in journal.guesses] == [True]


def test_many_paths_with_one_fault_get_one_line():
    paths = np.tile(G, (100, 1)) * np.resize([1, 1, 1, -1, 1, 0, 1], 400)[:, None]
    assert [text.split(",")[0] for text in check_paths(paths, RATE)] == ["Paths 5", "Paths 3"]


@pytest.mark.parametrize("kind", ["FIR", "biquads"])
def test_with_unmeasured_treble_the_true_margin_holds(tmp_path, kind):
    write_takes(tmp_path, 0.1 * ssanc.exponential_sweep(0.8, RATE, 20, 4000))
    found = read(tmp_path)[0]
    outside = signal.lfilter([1], [1, -0.97], NOISE)
    scene, spec = ssanc.Scene.from_noise(outside, sample_rate=RATE), ssanc.Spec(taps=64, latency_ff=0, latency_fb=1)
    ears = ssanc.Ears(found.data, primary=ssanc.simulated_primary_paths(4, RATE)[:, :TAPS], known_to=found.band[1])
    if kind == "FIR":
        control = refine(ssanc.stabilize(scene, ears, spec), scene, ears, spec, iterations=20)
    else:
        control = ssanc.design_biquads(scene, ears, spec, ssanc.Chip(3), starts=1)
    scores = ssanc.evaluate(control, scene, ears.replace(secondary=G, known_to=None), metrics=["nr"])
    assert scores.margin.min() > 0.47 and scores["nr"].mean() > 2


def test_inspect_shows_each_takes_share_and_bands(tmp_path, capsys):
    write_takes(
        tmp_path, NOISE, lambda y: y + 0.01 * np.sin(2 * np.pi * 1000 * np.arange(len(y)) / RATE), loopback=False
    )
    flags = ["--excitation", str(tmp_path / "played.wav"), "--out", str(tmp_path / "plot.png")]
    assert main(["inspect", str(tmp_path / "take0.wav"), *flags]) == 0
    _, share, *bands = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("take0")).split()
    clean = signal.fftconvolve(NOISE, G[0])
    assert float(share) == pytest.approx(100 / (1 + 0.5e-4 / clean.var()), abs=0.3)
    assert np.argmin(list(map(float, bands))) == 5


def test_joined_microphones_with_channels_and_a_list_on_the_command_line(tmp_path, capsys):
    for name, late in (("outer", 4), ("inner", 12)):
        responses = np.zeros((4, 2, 64))
        responses[:, 0, late], responses[:, 1, late + 1] = 1, 1
        io.savemat(tmp_path / f"{name}.mat", {"h": responses, "fs": RATE, "azimuth": [0, 90, 180, 270]})
    np.save(tmp_path / "paths.npy", G)
    (tmp_path / "lab.yaml").write_text(
        "scene:\n  duration: 1\n  noises: [{audio: cabin, azimuth: 90}]\n"
        "  responses: {files: [outer.mat, inner.mat], join: microphones, channels: [0, 1, 3]}\n"
        f"paths: {{files: paths.npy, sample_rate: {RATE}}}\n"
    )
    assert "shape (4, 3, 64)" in load_problems(load_config(tmp_path / "lab.yaml"))[0].journal.sources["scene.responses"]
    assert main(["inspect", str(tmp_path / "paths.npy"), "--channels", "0,2", "--out", str(tmp_path / "plot.png")]) == 0
    assert f"shape (2, {TAPS})" in capsys.readouterr().out


@pytest.mark.parametrize(("where", "count"), [(7000, 64), (12_345, 11), (20_160, 256), (15_000, -37)])
def test_samples_lost_or_repeated_in_a_sweep(tmp_path, where, count):
    write_takes(tmp_path, SWEEP)
    take = soundfile.read(tmp_path / "take1.wav")[0]
    soundfile.write(
        tmp_path / "take1.wav", np.resize(np.r_[take[:where], take[where + count :]], len(take)), RATE, "FLOAT"
    )
    with pytest.raises(ssanc.InputError, match=rf"take1.wav: its sweep jumps near {where / RATE:.2f} s, so samples"):
        read(tmp_path)


def test_a_knock_is_no_lost_sample_and_a_loopback_makes_up_for_one(tmp_path):
    write_takes(tmp_path, SWEEP, lambda y: y + 0.05 * signal.unit_impulse(len(y), 12_000))
    assert relative_error(read(tmp_path)[0].data, G) < 0.1
    write_takes(tmp_path, SWEEP, lambda y: np.r_[y[:9000], y[9040:], np.zeros(40)], loopback=True)
    assert relative_error(read(tmp_path, "loopback")[0].data, G) < 0.2


@pytest.mark.parametrize("subtype", ["FLOAT", "PCM_16"])
def test_a_take_without_noise_has_lost_nothing(tmp_path, subtype):
    played = np.pad(0.1 * ssanc.exponential_sweep(1.0, 16_000), (37, 4000))
    paths = np.vstack([ssanc.simulated_guard_paths(16_000), ssanc.simulated_paths(3, 16_000)])
    for index, path in enumerate(paths):
        take = np.c_[signal.fftconvolve(played, path)[: len(played)], played]
        soundfile.write(tmp_path / f"take{index}.wav", take, 16_000, subtype)
    found = read_source(Source([tmp_path], loopback=1, taps=len(path)), "paths", 16_000, rows=True)
    assert relative_error(found.data, paths) < 0.05
