"""`fit`, `study` and `plot` from Python."""

import copy
import json
import pickle
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torch_ssanc as ssanc
from tests.problems import RATE, random_ears, random_problem, taps
from torch_ssanc.results import measuring
from torch_ssanc.support import terminal
from training.cli import main

QUICKLY = {"refine.iterations": 10, "evaluate.metrics": ["nr", "sd", "snr_gain", "nr_a"], "workers": 1}


def from_arrays(**options):
    scene, paths, spec = random_problem(1, samples=4000, count=8)
    return ssanc.Problem(scene, paths, spec, **{"holdout": [2, 3], "margin": 0.8, "guard": 0.3 * paths[:2]} | options)


def axes():
    return Figure().subplots()


@pytest.fixture(scope="module")
def result():
    return ssanc.fit(from_arrays(), QUICKLY | {"paths.folds": 2})


def test_a_file_a_dict_and_arrays_give_the_commands_filters_silently(lab, capsys):
    before = sorted(Path().iterdir())
    keys = {
        "scene": {"speech": Path("speech.wav"), "noise": "noise.wav", "reirs": "reirs.npy", "anticausal": 4},
        "scene.reference": np.int64(1),
        "paths": {"files": "paths.npy", "sample_rate": RATE, "guard": "guard.npy", "holdout": range(2, 4)},
        "design": lab.spec,
        "refine": {"margin": 0.8},
    }
    changes = {"design.mu": torch.tensor(2.0), "refine.iterations": 10, "limits": ssanc.Limits(gain=20)}
    results = [ssanc.fit(source, changes) for source in (Path("lab.yaml"), keys, from_arrays())]
    assert all(each.verdict.startswith("The refined filter, on 2 held-out ears") for each in results)
    assert (capsys.readouterr(), sorted(Path().iterdir())) == (("", ""), before)
    assert lab.run("fit", "--out", "a", "--design.mu", 2, "--refine.iterations", 10, "--limits.gain", 20) == 0
    for each in results:
        assert each.control is each.filters["refined"] and list(each.filters) == ["analytic", "stabilized", "refined"]
        np.testing.assert_allclose(taps(each.control), taps(ssanc.load("a/refined.safetensors")), atol=1e-9)


@pytest.mark.parametrize("changes", [{"design.mu": 3}, {"design": {"mu": 3}}])
def test_a_mu_unsets_the_target(changes):
    problem = from_arrays(sd_target=-2)
    assert ssanc.fit(problem, changes | {"refine.iterations": 0}).control.spec.mu == 3
    assert problem.sd_target == -2


def test_scores_are_those_of_evaluate_and_outlast_training(result):
    problem, trained = result.problem, ssanc.fit(result.problem)
    expected = ssanc.evaluate(trained.control, problem.scene, problem.ears.paths)
    with torch.no_grad():
        trained.control.weight.zero_()
    scores = trained.scores["refined"]
    np.testing.assert_allclose(scores["sd"], expected["sd"])
    np.testing.assert_allclose(scores.held_out["nr"], expected["nr"][2:4])
    assert scores.design.mean("nr") == pytest.approx(np.delete(expected["nr"], [2, 3]).mean())
    assert scores.guard.stable.tolist() == [True, True] and trained.baselines["off"].mean("nr") == 0
    with pytest.raises(KeyError, match=r"evaluate\.metrics"):
        scores["pesq"]


def test_what_is_dear_waits_and_is_done_once(monkeypatch):
    asked, evaluate = [], measuring.evaluate
    monkeypatch.setattr(measuring, "evaluate", lambda *a, **k: asked.extend(a[4]) or evaluate(*a, **k))
    result = ssanc.fit("quick", {"workers": 1, "refine.iterations": 0})
    assert asked == []
    assert result.scores["refined"].mean("nr") > result.scores["refined"].mean("sd")
    assert asked == ["nr", "sd", "snr_gain"]
    assert "simulated data" in result.verdict and "NR (A)" in result._repr_html_()
    assert not {"pesq", "estoi"} & set(asked)
    assert np.isfinite(result.scores["refined"]["estoi"]).all() and "pesq" not in asked


def test_a_problem_is_safe_from_later_changes():
    scene, paths, spec = random_problem(1, samples=4000)
    problem = ssanc.Problem(scene, paths, spec)
    with torch.inference_mode():
        result = ssanc.fit(problem, QUICKLY)
    paths *= 30
    assert result.scores["refined"].unstable == 0
    with pytest.raises(AttributeError, match="give fit the changes"):
        problem.limits = ssanc.Limits(gain=0)
    with pytest.raises(ssanc.InputError, match="holdout"):
        result.scores["refined"].held_out.mean("nr")


def test_howling_and_missing_scores_are_among_the_warnings():
    scene, paths, spec = random_problem(1, samples=4000, count=6)
    paths[4:] *= -30
    mixture = ssanc.Scene.from_mixture(scene.mixture, scene.reirs, 4, 1, RATE)
    warnings = " ".join(ssanc.fit(ssanc.Problem(mixture, paths, spec, holdout=[4, 5]), QUICKLY).warnings)
    assert "howls on 2 of 6 ears" in warnings and "needs speech and noise apart" in warnings


def test_a_loaded_result_refuses_data_that_has_changed(lab):
    ssanc.fit("lab.yaml", {"evaluate.baselines": False}).save("a")
    np.save("paths.npy", 0.1 * lab.paths)
    with pytest.raises(ssanc.InputError, match="have changed"):
        ssanc.Result.load("a").export("a.h")


def test_an_interrupt_leaves_no_half_scores(monkeypatch):
    result = ssanc.fit(from_arrays(), QUICKLY)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(measuring.Columns, "collect", lambda self: (_ for _ in ()).throw(KeyboardInterrupt))
        _ = result.verdict
    assert result.verdict == ssanc.fit(from_arrays(), QUICKLY).verdict


def test_a_saved_result_moves_loads_repeats_and_exports(result, tmp_path):
    result.save(tmp_path / "a")
    with pytest.raises(ssanc.InputError, match="overwrite"):
        result.save(tmp_path / "a")
    folder = Path(shutil.move(tmp_path / "a", tmp_path / "moved"))
    loaded = ssanc.Result.load(folder)
    assert (loaded.verdict, loaded.warnings) == (result.verdict, result.warnings)
    assert loaded._repr_html_() == result._repr_html_()
    for name, scores in result.scores.items():
        torch.testing.assert_close(loaded.filters[name].state_dict(), result.filters[name].state_dict())
        np.testing.assert_equal(dict(loaded.scores[name]), dict(scores))
    np.testing.assert_equal(*(dict(each.scores["refined"].cross_validated) for each in (loaded, result)))
    np.testing.assert_array_equal(taps(ssanc.fit(folder / "config.yaml").control), taps(result.control))
    assert len(loaded.export(tmp_path / "python.h", bits=16, device_latency="all").stable) == 10
    flags = ["--out", str(tmp_path / "b" / "python.h"), "--bits", "16", "--device-latency", "all"]
    assert main(["export", str(folder), *flags]) == 0
    assert (tmp_path / "b" / "python.h").read_text() == (tmp_path / "python.h").read_text()


@pytest.mark.parametrize("kind", ["mixture", "outer only", "a set of ReIRs"])
def test_every_kind_of_arrays_is_kept(kind, tmp_path):
    scene, paths, spec = random_problem(1, samples=2000)
    scene = {
        "mixture": ssanc.Scene.from_mixture(scene.mixture, scene.reirs, 4, 1, RATE),
        "outer only": ssanc.Scene.from_noise(scene.noise[:2], 1, RATE, outer_only=True),
        "a set of ReIRs": scene.with_reirs([scene.reirs, 0.9 * scene.reirs]),
    }[kind]
    ears = random_ears(paths).replace(known_to=3900)
    ssanc.fit(ssanc.Problem(scene, ears, spec), {"refine.iterations": 0, "evaluate.baselines": False}).save(tmp_path)
    again = ssanc.Problem.load(tmp_path / "config.yaml")
    np.testing.assert_equal(again.scene.arguments(), scene.arguments())
    np.testing.assert_equal(again.ears.arguments(), ears.at_rate(RATE).arguments())


def test_a_result_is_pickled_and_copied(result):
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        np.testing.assert_array_equal(other.scores["analytic"]["nr_a"], result.scores["analytic"]["nr_a"])


def test_modes_from_arrays(tmp_path):
    modes = {"talk": {}, "cancel": {"scene.talker.audio": "none"}}
    result = ssanc.fit(from_arrays(chip=ssanc.Chip(2)), {"chip.starts": 1, "chip.music": 1, "modes": modes} | QUICKLY)
    assert isinstance(result.control, ssanc.Program) and result.control.names == ["talk", "cancel", "off"]
    assert "sd" in result.scores["talk"] and "sd" not in result.scores["cancel"]
    assert all(words in result.verdict for words in ("Mode cancel", "Music is within", "A switch fades"))
    assert not any("no effect" in text for text in result.warnings)
    assert len(ssanc.plot.mean_attenuation(result, axes()).get_legend().texts) == 2
    with pytest.raises(ssanc.InputError, match=r'result.parts\["talk"\]'):
        ssanc.plot.attenuation(result)
    result.export(tmp_path / "anc.c", device_latency="all")
    assert "ANC_MODE_CANCEL" in (tmp_path / "anc.c").read_text()
    result.parts["talk"].save(tmp_path / "talk")
    assert ssanc.Result.load(tmp_path / "talk").verdict == result.parts["talk"].verdict


def test_both_ears(tmp_path):
    result = ssanc.fit("quick", QUICKLY | {"ear": "both", "evaluate.baselines": False, "design.taps": 96})
    assert [result.control[side].record["ear"] for side in ("left", "right")] == ["left", "right"]
    result.save(tmp_path)
    loaded = ssanc.Result.load(tmp_path)
    assert loaded.verdict == result.verdict and "Right ear" in loaded.verdict
    assert (
        ssanc.Result.load(tmp_path / "left").problem.scene.reference
        == 0
        != loaded.parts["right"].problem.scene.reference
    )
    with pytest.raises(ssanc.InputError, match="several parts"):
        loaded.export(tmp_path / "anc.c")


def test_plots_draw_the_results_numbers_on_the_given_axes(result, earbud_run):
    ax = axes()
    assert ssanc.plot.attenuation(result, ax) is ax
    [mean] = [line for line in ax.lines if line.get_label() == "active"]
    np.testing.assert_allclose(mean.get_ydata(), result.scores["refined"].cross_validated.curves.active.mean(0))
    [mark] = [line for line in ssanc.plot.tradeoff(result, axes()).lines if line.get_label() == "analytic"]
    assert mark.get_xydata().tolist() == [[result.scores["analytic"].held_out.mean(name) for name in ("sd", "nr")]]
    with pytest.raises(ssanc.InputError, match=r"chip\.music"):
        ssanc.plot.music(result, axes())
    loaded = ssanc.Result.load(earbud_run.folder).parts["cancel"]
    for name in (
        "adaptation",
        "seal_change",
        "music",
        "music_spread",
        "sizes",
        "drive",
        "response",
        "loop",
        "spectrum",
    ):
        assert len(getattr(ssanc.plot, name)(loaded, axes()).lines[0].get_xdata()), name


def test_a_study(tmp_path, capsys):
    sweep = {"mu": [0.1, 3], "folds": 2, "cases": ["robust"], "sd_limit": 50, "perceptual": 1}
    study = ssanc.study(from_arrays(), {"study": sweep, "workers": 1})
    assert capsys.readouterr().out == "" and "robust" in study.verdict and "<table>" in study._repr_html_()
    unseen = [each.nr for each in study.scenarios if (each.mu, each.loop, each.ears) == (3, "closed", "unseen")]
    assert ssanc.plot.sweep(study, axes()).lines[0].get_ydata()[1] == pytest.approx(np.mean(unseen))
    study.save(tmp_path)
    stored = json.loads((tmp_path / "summary.json").read_text())["recommended"]["right"]["robust"]
    assert stored["mu"] == study.recommended["right"]["robust"].mu


def test_long_work_prints_now_and_then_when_asked(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "QUIET_SECONDS", 0.01)
    design_without, printed = ssanc.fitting.folds._design_without, []

    def until_a_line_comes(*arguments):
        for _ in range(2000):
            printed.append(capsys.readouterr().out)
            if "Cross-validating: working" in "".join(printed):
                break
            time.sleep(0.01)
        return design_without(*arguments)

    monkeypatch.setattr("torch_ssanc.fitting.folds._design_without", until_a_line_comes)
    ssanc.fit(from_arrays(), QUICKLY | {"paths.folds": 2}, progress=True)
    assert all(words in "".join(printed) for words in ("Supplied scene", "Cross-validating: working"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssanc.fit("quik"), "neither a file nor a shipped one"),
        (lambda: ssanc.fit(3), "a configuration is a name"),
        (lambda: ssanc.fit("quick", ["design.mu", 3]), "changes must be a dict"),
        (lambda: ssanc.fit("quick", {"design.muu": 3}), "did you mean design.mu"),
        (lambda: ssanc.fit("quick", {"design.taps": 2.5}), "whole number"),
        (lambda: ssanc.fit("quick", {"design.mu": True}), "must be a number"),
        (lambda: ssanc.fit("quick", {"design.mu": float("nan")}), "must be a number"),
        (lambda: ssanc.fit("quick", {"paths.files": np.ones((3, 9))}), "make a Problem"),
        (lambda: ssanc.fit(from_arrays(), {"scene.snr": 3}), "scene.snr cannot change data"),
        (lambda: ssanc.fit(from_arrays(), {"scene.talker.spread": 3}), "scene.talker.spread cannot change data"),
        (lambda: ssanc.fit(from_arrays(), {"ear": "both"}), "one ear"),
        (lambda: from_arrays(holdout=[8]), "paths are 0 to 7"),
        (lambda: from_arrays(test_scene=random_problem(0, outer=3)[0]), "test_scene has channels = 4"),
        (lambda: ssanc.Problem("quick", None), "Problem.load"),
        (lambda: ssanc.Result.load(None), "text or a Path"),
        (lambda: ssanc.Result.load("absent"), "no config.yaml"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ssanc.InputError, match=message):
        call()
