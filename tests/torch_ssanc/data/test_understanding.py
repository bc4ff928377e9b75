"""What is announced about a lab's data."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

import torch_ssanc as ssanc
from tests.problems import RATE, random_problem
from tests.torch_ssanc.data.test_problem import problem
from torch_ssanc.configuration.idle import idle_keys
from torch_ssanc.configuration.loading import dump_config, load_config, mode_configs, shipped_configs
from torch_ssanc.problem import load_problems
from training.cli import main

SMALL = {"scene.duration": "0.5", "simulation.t60": "0"}


def warned(found, words):
    return [text for text in found.warnings if words in text]


def quick(flags):
    return load_problems(load_config("quick", SMALL | flags))[0]


def save_refittings(people=4, each=6):
    rng, folder = np.random.default_rng(0), Path("people")
    folder.mkdir()
    ears = np.repeat(ssanc.simulated_paths(2 * people, RATE)[::2, None], each, axis=1)
    ears *= 1 + 0.01 * rng.standard_normal((people, each, 1))
    for person, paths in enumerate(ears):
        np.save(folder / f"p{person}.npy", paths)
    return ears.reshape(people * each, -1)


def test_refittings_are_one_person(lab):
    np.save("all.npy", save_refittings())
    assert warned(problem(paths__files="people", paths__holdout="0.25"), "up to 6 paths each")
    assert warned(problem(paths__files="all.npy", paths__holdout="0.25"), "near twin")
    found = problem(paths__files="people", paths__holdout="0.25", paths__people="file")
    assert found.ears.people.tolist() == np.repeat(range(4), 6).tolist()
    assert (len(found.ears.held_out), warned(found, "pairing")) == (6, [])
    assert "The paths are from 4 people, one a file." in found.journal.facts
    assert warned(problem(paths__files="people", paths__people="file"), "splits 1 of the people")


def test_left_ears_then_right_ears_look_wrong(lab):
    np.save("sides.npy", np.vstack([ssanc.simulated_paths(40, RATE)[side::2] for side in (0, 1)]))
    assert warned(problem(paths__files="sides.npy"), "no more alike")


def test_the_measured_ears_raise_no_alarm(reference, data):
    [plain] = load_problems(load_config(data / "plain" / "plain.yaml"))
    assert [text for text in reference.warnings + plain.warnings if "slower than the sound" not in text] == []


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        (lambda paths: np.vstack([paths[:5], np.roll(paths[5], 30), paths[6:]]), {}, "Path 5 has a delay of 3"),
        (lambda paths: 32768 * paths, {}, "far too high"),
        (lambda paths: paths, {"paths__start": "40"}, "paths.start cuts off the main peak of 8 of 8"),
        (lambda paths: np.roll(paths, 50), {"paths__taps": "45"}, "paths.taps cuts off the main peak"),
        (lambda paths: np.tile(paths[:, :32], (6, 1)), {}, "transposed"),
    ],
)
def test_suspect_paths(lab, change, flags, words):
    np.save("paths.npy", paths := ssanc.simulated_paths(8, RATE))
    assert not warned(problem(), words)
    np.save("paths.npy", change(paths))
    assert warned(problem(**flags), words)


def test_a_section_given_in_part_keeps_its_defaults():
    flags = {"scene.talker.azimuth": "20", "scene.talker.distance": "1"}
    partial, plain = quick(flags | {"test_scene.talker.azimuth": "20"}), quick(flags)
    np.testing.assert_array_equal(partial.test_scene.speech, plain.test_scene.speech)


@pytest.mark.parametrize(
    "flags",
    [
        {"scene.snr": "3"},
        {"scene.talker.azimuth": "30"},
        {"simulation.t60": "0.1"},
        {"scene.causal": "30"},
        {"paths.seed": "3"},
        {"refine.learning_rate": "1"},
        {"refine.gain_jitter": "2"},
        {"chip.sample_rate": "96000"},
        {"design.mu": "2", "design.sd_target": "-3"},
    ],
    ids=str,
)
def test_idle_keys_are_named(lab, flags):
    assert not warned(problem(), "no effect")
    assert warned(problem(**flags), f"{next(iter(flags))} has no effect")


@pytest.mark.parametrize("name", shipped_configs())
def test_no_shipped_or_written_configuration_has_an_idle_key(name, tmp_path):
    (tmp_path / "a.yaml").write_text(dump_config(load_config(name)), encoding="utf-8")
    config = load_config(tmp_path / "a.yaml")
    assert not any(map(idle_keys, mode_configs(config).values() or [config]))


def test_reuse_in_a_rendered_scene(tmp_path):
    soundfile.write(file := tmp_path / "a.wav", np.random.default_rng(0).uniform(-1, 1, 9000), 16_000)
    assert quick({}).evaluated_on == "test audio"
    assert quick({"scene.talker.audio": str(file), "test_scene.seed": "5"}).evaluated_on.endswith("design talker")
    assert quick({"test_scene.seed": "0"}).evaluated_on.endswith("reuses the design noise")


def test_reuse_in_recordings(lab):
    other = random_problem(7, samples=4000)[0]
    for name, audio in (("s", other.speech), ("n", other.noise), ("copy", 0.5 * lab.scene.noise[:, 700:])):
        soundfile.write(f"{name}.wav", audio.T, RATE, "DOUBLE")
    assert problem(test_scene__speech="s.wav", test_scene__noise="n.wav").evaluated_on == "test audio"
    assert problem(test_scene__speech="s.wav", test_scene__noise="copy.wav").evaluated_on.endswith("the design noise")


@pytest.fixture
def directions(lab):
    responses = np.zeros((12, 3, 40))
    responses[:, :, 5] = np.arange(1, 13)[:, None] * [0.1, 0.2, 0.3]
    np.savez("directions.npz", h=responses, fs=2 * RATE)
    Path("lab.yaml").write_text(
        "scene: {responses: directions.npz, sample_rate: 8000, duration: 0.5, noises: [{azimuth: 90}]}\n"
        "paths: {files: paths.npy, sample_rate: 8000}\n"
    )


def test_directions_are_told(directions):
    found = problem(scene__talker__azimuth="35")
    assert warned(found, "evenly spread") and warned(found, "that from 30 stands in")
    assert "scene.talker is the built-in talker, from 30 degrees (direction 1, directions.npz)." in found.journal.facts
    assert any(
        "direction 11," in text
        for text in problem(scene__talker__azimuth="30", scene__responses__clockwise="true").journal.facts
    )


def test_reirs_without_a_rate_are_at_the_files(directions):
    assumed, stated = problem(scene__reirs="reirs.npy"), problem(scene__reirs="{files: reirs.npy, sample_rate: 16000}")
    np.testing.assert_array_equal(assumed.scene.reirs, stated.scene.reirs)
    assert any("16000 Hz is assumed" in text for text in assumed.journal.facts)


def test_inspect(lab, capsys):
    np.savez("$x^{.npz", g=np.pad(lab.paths[:2], [(0, 0), (7, 0)]), channels=["$\\bad{$", "\x1b[2Jb"], fs=RATE)
    assert main(["inspect", "$x^{.npz", "--channels", "[1, 0]"]) == 0
    printed = capsys.readouterr().out
    assert "shape (2, 16) at 8000 Hz" in printed
    assert "\x1b" not in printed
    onset = 7 + np.argmax(np.abs(lab.paths[0]) >= np.abs(lab.paths[0]).max() / 4)
    assert [line.split()[:3] for line in printed.splitlines() if line.startswith("1 ")] == [
        ["1", "$\\bad{$", str(onset)]
    ]
    assert main(["inspect", "paths.npy"]) == 0
    assert "48000 Hz is assumed" in capsys.readouterr().out
    assert main(["inspect", "lab.yaml"]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("paths.guard: shape (2, 9)", "from 4 people", "held out"))
    assert sorted(file.name for file in Path("runs").iterdir()) == ["inspect-2.png", "inspect-3.png", "inspect.png"]
    assert main(["inspect", "paths.npy", "--out", "runs/inspect.png"]) == 1


def test_fit_prints_and_keeps_the_short_form(lab, capsys):
    assert lab.run("fit", "--out", "a", "--scene.snr", 3, "--refine.iterations", 0) == 0
    printed, results = capsys.readouterr().out, json.loads(Path("a/metrics.json").read_text())
    for words in ("from 4 people", "scene.snr has no effect"):
        assert words in printed
        assert words in " ".join(results["understood"] + results["warnings"])
