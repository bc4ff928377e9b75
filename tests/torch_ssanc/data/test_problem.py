import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy import signal

import torch_ssanc as ssanc
from tests.problems import RATE, relative_error
from tests.torch_ssanc.reading.test_readers import save_ita
from torch_ssanc.configuration.loading import load_config
from torch_ssanc.problem import load_problems


def problem(**flags):
    return load_problems(load_config("lab.yaml", {key.replace("__", "."): text for key, text in flags.items()}))[0]


def test_a_fraction_holds_out_whole_people(lab):
    assert len(held_out := problem(paths__holdout="0.5").ears.held_out) == 4
    assert len(set(held_out // 2)) == 2
    assert problem(paths__holdout="0.5", paths__people="[a, b, a, b, a, b, a, b]").ears.held_out.tolist() in (
        [0, 2, 4, 6],
        [1, 3, 5, 7],
    )


def test_other_rates_are_converted(lab):
    assert relative_error(problem(paths__sample_rate="4000").ears.paths.sum(-1), lab.paths.sum(-1)) < 0.01
    doubled = problem(scene__sample_rate="16000").scene
    assert doubled.speech.shape == (3, 8000)
    np.testing.assert_allclose(2 * doubled.reirs[:, doubled.anticausal], lab.scene.reirs[:, 4], atol=1e-3)


@pytest.mark.parametrize("kind", ["excitation", "sweep"])
def test_paths_from_recordings(lab, kind):
    played = (
        np.random.default_rng(0).standard_normal(RATE) if kind == "excitation" else ssanc.exponential_sweep(1, RATE, 1)
    )
    soundfile.write("played.wav", played, RATE, "DOUBLE")
    soundfile.write("heard.wav", signal.fftconvolve(played[None], lab.paths, axes=-1).T, RATE, "DOUBLE")
    found = problem(paths__files="heard.wav", paths__taps="9", **{f"paths__{kind}": "played.wav"})
    assert relative_error(found.ears.paths, lab.paths) < 0.01


def test_reirs_from_the_speech_recording(lab):
    found = problem(scene__reirs="null", scene__anticausal="60", scene__causal="70").scene
    rebuilt = signal.fftconvolve(found.speech[1], found.reirs[0])[60:4060]
    assert relative_error(rebuilt, found.speech[0]) < 0.2


def test_the_pandar_configuration_on_a_mock_download(tmp_path):
    rng = np.random.default_rng(0)
    booth = tmp_path / "PANDAR_database_1.0/BoseQC20/acoustic_booth"
    names = ["SecondaryL", "SecondaryR", "FeedbackL", "FeedbackR", "PrimaryL", "PrimaryR"]
    for name in [*(f"persons/PANDAR_TF_00{n}_person" for n in (1, 2, 3)), "handling/PANDAR_TF_101_handling"]:
        save_ita(booth / f"{name}_BoseQC20.ita", rng.standard_normal((6, 4000)) * 0.9 ** np.arange(4000), names)
    chamber = tmp_path / "PANDAR_database_raw_1.0/BoseQC20_raw/anechoic_chamber/primary"
    for number in range(72):
        responses = np.outer([1, 0.1, 2 + number, 0.3], np.eye(300)[200])
        names = ["Links Außen", "Links Innen", "Rechts Außen", "Rechts Innen"]
        save_ita(chamber / f"PANDAR_{301 + number}_primary_direction_BoseQC20.ita", responses, names, "freq")
    left, right = load_problems(load_config("pandar", {"root": str(tmp_path), "ear": "both", "scene.duration": "1"}))
    assert (right.ears.paths.shape, right.ears.guard.shape, len(right.ears.held_out)) == ((6, 1800), (2, 1800), 2)
    np.testing.assert_allclose(left.scene.reirs.sum(-1), [1, 2, 0.1], rtol=0.01)
    np.testing.assert_allclose(right.scene.reirs.sum(-1), [0.5, 1, 0.15], rtol=0.01)


def test_audio_files_replace_the_built_in_sounds(tmp_path):
    tone = np.sin(2 * np.pi * 440 * np.arange(22050) / 22050)
    soundfile.write(file := tmp_path / "tone.flac", np.c_[tone, tone] / 2, 22050)
    [found] = load_problems(load_config("quick", {"scene.talker.audio": str(file), "scene.duration": "1"}))
    assert np.abs(np.fft.rfft(found.scene.speech[0])).argmax() == 440
    assert found.test_scene is None


def test_the_default_is_a_target_and_a_flag_for_mu_replaces_it():
    assert load_config("default").design.sd_target == -8
    assert load_config("default", {"design.mu": "150"}) == load_config()


def test_feedback_paths_and_their_mean(lab):
    np.save("feedback.npy", feedback := np.random.default_rng(0).standard_normal((8, 2, 21)))
    ears = problem(paths__feedback="feedback.npy", paths__feedback_model="mean").ears
    np.testing.assert_array_equal(ears.at(3).feedback[0], feedback[3])
    np.testing.assert_allclose(ears.feedback_model, np.delete(feedback, [2, 3], axis=0).mean(0))
    np.save("feedback.npy", feedback[:3, 0])
    with pytest.raises(ssanc.InputError, match="3 responses; it needs 2"):
        problem(paths__feedback="feedback.npy")


def test_the_template_runs_once_filled_in(lab):
    Path("paths").mkdir()
    for index, path in enumerate(lab.paths):
        soundfile.write(f"paths/{index}.wav", path, RATE, "DOUBLE")
    shutil.copy("speech.wav", "dry.wav")
    for place, part in itertools.product(("office", "street", "kitchen", "cafe"), ("speech", "noise")):
        shutil.copy(f"{part}.wav", f"{place}_{part}.wav")
    [problem] = load_problems(load_config("template", {"root": "."}))
    np.testing.assert_array_equal(problem.ears.paths, lab.paths)
    assert (problem.scene.kinds, problem.test_scene.kinds) == (["office", "street", "kitchen"], ["cafe"])
