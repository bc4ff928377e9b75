"""From a configuration to a trained post-filter, its report and its commands."""

import itertools
import json
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch
import yaml

import torch_ssanc as ssanc
from tests.problems import relative_error
from torch_ssanc.acoustics.bands import a_weighting
from torch_ssanc.designs.postfilter import examples
from torch_ssanc.designs.postfilter.loss import PostFilterLoss
from torch_ssanc.designs.postfilter.start import untrained_postfilter
from torch_ssanc.refinement.postfilter import Lessons, PostFilterModule, train_postfilter
from torch_ssanc.synthetic.sounds import sound
from torch_ssanc.synthetic.training_sounds import Clip, Period, TrainingSounds, sounds_for
from training.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_ssanc.DesignWarning")
RATE = 16_000
SMALL = {
    "scene": {"sample_rate": RATE, "places": 6},
    "test_scene": {"places": 3},
    "simulation": {"microphones": [90, 270], "paths": 8},
    "design": {"taps": 128, "delay": 12, "alpha": 1, "sd_target": -9, "latency_ff": 1, "latency_fb": 1},
    "limits": {"gain": 9, "hiss": 0},
    "refine": {"iterations": 20},
    "postfilter": {"bands": 3, "places": 48, "steps": 96},
    "evaluate": {"metrics": ["nr", "nr_a", "sd", "snr_gain"], "baselines": False},
    "workers": 1,
}
BRIEF = Lessons(TrainingSounds(), places=4, steps=6, talker_weight=1.0, seed=0)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("postfilter")
    (folder / "small.yaml").write_text(yaml.safe_dump(SMALL))
    assert main(["fit", "--config", str(folder / "small.yaml"), "--out", str(folder / "run")]) == 0
    result = ssanc.Result.load(folder / "run")
    request = result.problem.request(result.problem.ears.design)
    return SimpleNamespace(folder=folder / "run", result=result, control=result.control, request=request)


def test_it_wins_in_unseen_places_over_the_filter_that_it_holds(run):
    scores = run.result.scores
    assert scores["postfilter"].held_out.mean("snr_gain") > scores["refined"].held_out.mean("snr_gain") + 1.5
    assert torch.equal(run.control.fixed().weight, run.result.filters["refined"].weight)
    assert "The post-filter, on" in run.result.verdict and "alarms" in run.result.verdict
    assert json.loads((run.folder / "metrics.json").read_text())["verdict_on"] == "postfilter"
    assert run.control.network_multiplications() < 5e6


def test_the_report_shows_the_gains_and_the_training(run):
    assert "<summary>The post-filter</summary>" in (run.folder / "report.html").read_text()
    courses = [line for line in ssanc.plot.gains(run.result).lines if len(line.get_xdata()) > 100]
    assert len(courses) == 3 and all(np.ptp(line.get_ydata()) > 50 for line in courses)
    training, validation = ssanc.plot.postfilter_training(run.result).lines
    assert training.get_xdata()[-1] == 96 and validation.get_ydata()[-1] < validation.get_ydata()[0] < 0.5


def test_the_limits_hold_at_every_gain_and_the_lowest_cancel(run):
    floor, scene, ears = run.control.network.floor, run.request.scene.pooled(), run.request.ears
    assert floor == 0.05
    for gains in [*itertools.product((floor, 1), repeat=3), *np.random.default_rng(0).uniform(floor, 1, (4, 3))]:
        scores = ssanc.evaluate(run.control.frozen(gains), scene, ears, metrics=["gain", "hiss"])
        assert scores["gain"].max() <= 9 and scores["hiss"].max() <= 0 and scores.margin.min() >= 0.5
    deaf = run.control.fixed().scaled([0, 0, 1])
    cancelling, without = (
        ssanc.evaluate(each, scene, ears)["nr"].mean() for each in (run.control.frozen([0] * 3), deaf)
    )
    assert cancelling > without + 3


def test_with_acoustic_feedback_the_margin_holds_at_every_gain(run):
    feedback = np.zeros((len(run.request.ears), 2, 8))
    feedback[:, :, 5] = 0.25
    ears = run.request.ears.replace(feedback=feedback)
    request = type(run.request)(run.request.scene, ears, run.request.spec)
    control = untrained_postfilter(request, ssanc.stabilize(request.scene, ears, request.spec), 3, 0)
    assert control.network.floor < 0.3
    for gains in itertools.product((control.network.floor, 0.5, 1), repeat=3):
        assert ssanc.stability(control.frozen(gains), ears).meets(0.5)


def test_the_training_sums_give_the_power_of_filtered_audio(run, monkeypatch):
    """For one place, on one ear, with gains that stand still."""
    monkeypatch.setattr(examples, "_MICROPHONE_GAIN", 0.0)
    ear, gains = run.request.ears[:1], np.array([0.2, 1.0, 0.5])
    request = type(run.request)(run.request.scene, ear, run.request.spec)
    maker = examples.ExampleMaker(request, run.control, TrainingSounds(), 0)
    parts = np.array(
        sounds_for(request.scene, TrainingSounds(), maker._period, 0, False).draw(np.random.default_rng(1))
    )
    features, sums, clean = maker._heard(1e4 * parts, np.random.default_rng(0))
    size = maker._period.size
    audio = np.tile(np.fft.irfft(parts.astype(complex), size), 2)
    expected = run.control.network.features(torch.tensor(audio.sum(0)[None, :-1, :size]))[0]
    assert np.median((features - expected).abs()[64:]) < 1e-3
    frequencies = np.fft.rfftfreq(size, 1 / RATE)
    heard = (ssanc.render(each, audio, ear)[:, size:] for each in (run.control.frozen(gains), run.control.fixed()))
    after, before = (np.abs(np.fft.rfft(each)) ** 2 * a_weighting(frequencies) for each in heard)
    members = maker.bands.members[np.rint(frequencies / 125).astype(int)]
    talker = 10 * np.log10((after[0] @ members) / (before[0] @ members))
    loss = PostFilterLoss(maker.bands)
    one = examples.Examples(features[None], sums[None], clean[None])
    course = torch.tensor(gains).float().expand(1, len(features), 3)
    assert (loss(course, one, 0.0) - loss(course, one, 1.0)).item() == pytest.approx(
        talker @ maker.bands.importance, abs=0.2
    )
    assert talker @ maker.bands.importance < -1
    assert loss(course**0, one, 1.0).item() == 0


def test_an_interrupted_training_resumes_to_the_same_network(run, tmp_path, monkeypatch):
    whole = train_postfilter(run.request, run.control, BRIEF, None)
    step, steps = PostFilterModule.training_step, []

    def interrupted(module, batch):
        steps.append(module.global_step)
        if steps == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return step(module, batch)

    monkeypatch.setattr(PostFilterModule, "training_step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train_postfilter(run.request, run.control, BRIEF, tmp_path)
    resumed = train_postfilter(run.request, run.control, BRIEF, tmp_path)
    assert steps == [0, 1, 2, 3, 3, 4, 5] and resumed.record == whole.record
    assert torch.equal(resumed.network.inner_weight, whole.network.inner_weight)


@pytest.mark.parametrize("files", [1, 5])
def test_validation_hears_nothing_of_the_training_audio(run, files):
    """The last fifth, of one file or of the files, has a pitch of its own."""
    tones = np.sin(2 * np.pi * np.outer([500, 500, 500, 500, 3000], np.arange(RATE)) / RATE)
    clips = [Clip(each, RATE) for each in tones.reshape(files, -1)]
    for for_validation, pitch in ((False, 500), (True, 3000)):
        sounds = sounds_for(
            run.request.scene, TrainingSounds(clips, clips), Period(RATE, RATE, 8000), 0, for_validation
        )
        for part in sounds.draw(np.random.default_rng(0)):
            power = np.abs(part[0]) ** 2
            assert power[round(0.7 * pitch) : round(1.4 * pitch)].sum() > 0.98 * power.sum()


def test_a_users_own_sounds_are_read_however_they_are_saved(tmp_path):
    voice = sound("talker", 2 * 22_050, 22_050, np.random.default_rng(0)) / 20
    (tmp_path / "voices").mkdir()
    soundfile.write(tmp_path / "voices" / "a.flac", voice, 22_050)
    soundfile.write(tmp_path / "voices" / "b.wav", np.column_stack([voice, voice])[:22_050] + 0.1, 22_050)
    keys = {"postfilter.speech": tmp_path / "voices", "test_scene.talker.audio": tmp_path / "voices" / "a.flac"}
    problem = ssanc.Problem.load(SMALL, keys)
    first, second = problem.training_sounds.voices
    assert len(first.audio) == 2 * len(second.audio) == 2 * RATE and not problem.training_sounds.noises
    assert np.corrcoef(first.audio[:RATE], second.audio)[0, 1] > 0.99
    assert any("a.flac is in the test places too" in warning for warning in problem.warnings)
    soundfile.write(tmp_path / "voices" / "c.wav", np.column_stack([voice, -voice]), 22_050, "FLOAT")
    with pytest.raises(ssanc.InputError, match=r"postfilter\.speech: .*c\.wav .* channels cancel"):
        ssanc.fit(SMALL, keys)


def test_recorded_places_teach_it_too(run):
    places = ssanc.Places(run.request.scene.scenes[:3])
    request = type(run.request)(places, run.request.ears, run.request.spec)
    start = untrained_postfilter(request, run.control.fixed(), 2, 0)
    curve = np.array(train_postfilter(request, start, BRIEF._replace(places=16, steps=48), None).record["training"])
    assert curve[-1, 1] < -1


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"scene.places": None}, "needs scene.places"),
        ({"scene.talker.audio": "none"}, "needs a talker"),
        ({"design.hear_through": True}, "no hear-through"),
        ({"simulation.microphones": [270]}, "at least two outer microphones"),
        ({"postfilter.bands": 7}, "postfilter.bands"),
        ({"postfilter.noise": "nowhere.wav"}, "postfilter.noise: .*nowhere.wav"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(changes, reason):
    with pytest.raises(ssanc.InputError, match=reason):
        ssanc.fit(SMALL, changes)


def test_the_commands_take_it(run, tmp_path, capsys):
    config = ["--config", str(run.folder / "config.yaml")]
    assert main(["evaluate", str(run.folder), *config, "--out", str(tmp_path / "scores.json")]) == 0
    [scored] = json.loads((tmp_path / "scores.json").read_text())["designs"].values()
    assert scored["per_path"]["snr_gain"] == pytest.approx(run.result.scores["postfilter"]["snr_gain"])
    assert main(["simulate", str(run.folder), *config, "--out", str(tmp_path / "heard.wav")]) == 0
    assert main(["export", str(run.folder), *config, "--out", str(tmp_path / "anc.c"), "--bits", "32"]) == 0
    assert "void anc_update(anc_state *state)" in (tmp_path / "anc.c").read_text()
    assert main(["inspect", str(run.folder), "--out", str(tmp_path / "filter.png")]) == 0
    assert main(["simulate", str(run.folder), *config, "--adapt", "fxnlms", "--out", str(tmp_path / "no.wav")]) != 0
    assert "post-filter" in capsys.readouterr().err


def test_over_biquads_it_is_a_mode_with_music_and_a_blocker(tmp_path):
    chip = {"biquads": 3, "starts": 1, "sample_rate": 48_000, "high_pass": 1, "music": 2}
    brief = {"postfilter.places": 16, "postfilter.steps": 24, "design.delay": 4, "design.sd_target": -5, "chip": chip}
    modes = {"talk": {}, "quiet": {"scene": {"talker": {"audio": "none"}}, "postfilter": {"bands": 0}}}
    result = ssanc.fit(SMALL, brief | {"modes": modes})
    result.save(tmp_path / "run")
    loaded = ssanc.Result.load(tmp_path / "run")
    control, problem = loaded.filters["talk"], result.parts["talk"].problem
    assert isinstance(control, ssanc.PostFilter) and control.network.floor == 0.05 and "music" in control.record
    assert "Against its fixed filter alone" in loaded.verdict
    assert loaded.export(tmp_path / "anc.c", bits=32, protect=True, device_latency="all").meets(0.49)
    x, ear = 10 * problem.test_scene.scenes[0].mixture, problem.ears[0]
    settled = slice(RATE, -100)
    assert relative_error(ssanc.simulate(control, x, ear)[settled], ssanc.render(control, x, ear)[settled]) < 0.05
