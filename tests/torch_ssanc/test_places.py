"""Designing over places, and judging in others."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy import linalg, signal

import torch_ssanc as ssanc
from tests.oracle import Dense, correlation_matrix
from tests.problems import RATE, random_problem, relative_error, talker_problem, taps
from torch_ssanc.acoustics.bands import IMPORTANCE, a_weighting, weighting_curve
from torch_ssanc.synthetic import places as drawing
from training.cli import main

QUICKLY = {"refine.iterations": 5, "evaluate.baselines": False, "workers": 1, "design.taps": 96}
METRICS = {"evaluate.metrics": ["nr", "nr_a", "sd", "snr_gain", "overshoot"]}
AZIMUTHS = np.arange(0, 360, 15)


def free_field():
    """Two outer microphones in line with the talker, and an inner one that hears the second late and softly."""
    lags = np.arange(24)
    arrivals = [8 - 1.5 * np.cos(np.radians(AZIMUTHS)), np.full(len(AZIMUTHS), 8.0), np.full(len(AZIMUTHS), 13.0)]
    return np.sinc(lags - np.transpose(arrivals)[..., None]) * np.hanning(26)[1:-1] * np.array([1, 1, 0.3])[:, None]


def drawn(count=5, **options):
    return ssanc.draw_places(free_field(), AZIMUTHS, count, reference=1, sample_rate=RATE, **options)


def recorded():
    """Unequal in length, level and the ReIRs' lag zero."""
    scenes = [random_problem(seed, samples=600 + 170 * seed)[0] for seed in range(3)]
    last = scenes[2]
    reirs = np.pad(last.reirs, [(0, 0), (2, 5)])
    return [*scenes[:2], ssanc.Scene(40 * last.speech, 40 * last.noise, reirs, 6, 1, RATE)]


def solve_dense(matrices, talkers, spec, paths):
    """The mean of each place's dense equations. `matrices` are their correlations, and `talkers` their scenes."""
    left, right = 0, 0
    for R, talker in zip(matrices, talkers, strict=True):
        dense = Dense(talker, spec, paths.shape[-1])
        for G in map(dense.G, paths):
            left = left + G.T @ (R + spec.mu * dense.H.T @ dense.H) @ G + dense.B
            right = right + G.T @ (R @ dense.q + spec.mu * dense.H.T @ (dense.H @ dense.q - dense.target))
    return -np.linalg.solve(left, right).reshape(-1, spec.taps)


def test_the_closed_form_over_recorded_places_is_the_dense_one():
    scenes, (_, paths, spec) = recorded(), random_problem(0, beta_ff=0.01, beta_fb=0.2)
    at_reference = [np.fft.fft(each.mixture[1]) / each.mixture.shape[-1] for each in scenes]
    loudness = [np.abs(x) ** 2 @ a_weighting(np.fft.fftfreq(len(x), 1 / RATE)) for x in at_reference]
    levelled = [each.mixture / np.sqrt(power) for each, power in zip(scenes, loudness, strict=True)]
    power = np.mean([np.mean(x[1] ** 2) for x in levelled])
    matrices = [correlation_matrix(x, spec.span(paths.shape[-1])) / power for x in levelled]
    control = ssanc.design(ssanc.Places(scenes), paths, spec)
    assert relative_error(taps(control), solve_dense(matrices, scenes, spec, paths)) < 1e-8


def test_the_closed_form_over_drawn_places_is_the_dense_one():
    """Each source's correlation is built in time: its own, through each pair of its responses."""
    places, (_, paths, spec) = drawn(3), random_problem(0, beta_ff=0.01, beta_fb=0.2)
    responses, lags, size = free_field(), spec.span(paths.shape[-1]), places._field.size

    def matrix(place):
        r = np.zeros((3, 3, size))
        for source in [place.talker, *place.noises]:
            own = np.fft.irfft(places._clip_spectra[source.clip] * places._colour(source))
            routes = [(1, responses[source.direction]), *((source.echoes / len(responses), h) for h in responses)]
            for (share, h), (k, m) in ((route, pair) for route in routes for pair in np.ndindex(3, 3)):
                pair = share * place.gains[k] * place.gains[m] * np.correlate(h[m], h[k], "full")
                r[k, m] += np.convolve(np.pad(own, 23, "wrap"), pair, "valid")
        r[range(3), range(3), 0] += drawing._SENSOR_NOISE * drawing._LEVEL**2
        return np.block([[linalg.toeplitz(r[k, m, :lags], r[m, k, :lags]) for m in range(3)] for k in range(3)])

    matrices = np.array([matrix(place) for place in places._places])
    matrices /= matrices[:, lags, lags].mean()
    talkers = [ssanc.Scene(*np.ones((2, 3, 9)), reirs, places.anticausal, 1, RATE) for reirs in places.reirs]
    assert relative_error(taps(ssanc.design(places, paths, spec)), solve_dense(matrices, talkers, spec, paths)) < 1e-8


@pytest.mark.parametrize("weighting", ["flat", "half_a"])
def test_drawn_statistics_are_those_of_the_rendered_audio(weighting):
    rng = np.random.default_rng(0)
    white = [signal.lfilter([1], [1, -pole], rng.standard_normal(5 * RATE)) for pole in (0.3, 0.8)]
    places = drawn(18, talker=white[0], noises=white[1:])
    curve = weighting_curve(weighting, np.fft.rfftfreq(2**16, 1 / RATE))

    def correlation(x):
        spectra = np.fft.rfft(x, 2**16)
        return np.fft.irfft(spectra.conj()[:, None] * spectra * curve)[..., :12] / x.shape[-1]

    expected = places.correlation(12, normalize=False, weighting=weighting)
    assert relative_error(np.mean([correlation(each.mixture) for each in places.scenes], axis=0), expected) < 0.08
    assert relative_error(correlation(places.mixture), expected) < 0.08


def test_places_differ_repeat_and_are_never_the_tests():
    first, again, unseen = drawn(), drawn(), drawn(unseen=True)
    assert first.kinds == ["rival talker", "noise nearby", "noise all round", "rival talker", "noise nearby"]
    assert len({place.room for place in first._places + unseen._places}) == 10
    np.testing.assert_array_equal(first.scenes[4].mixture, again.scenes[4].mixture)
    assert first.for_testing().sounds_shared_with(first) == [] != first.sounds_shared_with(again)
    snrs = [np.sum(each.speech[1] ** 2) / np.sum(each.noise[1] ** 2) for each in first.scenes]
    assert np.ptp(10 * np.log10(snrs)) > 3


@pytest.mark.parametrize("scene", [drawn(), ssanc.Places(recorded())], ids=["drawn", "recorded"])
def test_the_differentiable_cost_is_least_at_the_closed_form(scene):
    _, paths, spec = random_problem(0, noise_weighting="half_a")
    control = ssanc.design(scene, paths, spec)
    cost = ssanc.ExpectedCost(scene, spec, loop="ideal")
    cost(control, paths).backward()
    silent = control.scaled(np.zeros(3))
    cost(silent, paths).backward()
    assert control.weight.grad.norm() < 1e-5 * silent.weight.grad.norm()


def test_a_design_over_places_does_better_elsewhere_than_one_for_a_single_place():
    _, paths, spec = talker_problem()
    many, unseen = drawn(24), drawn(9, unseen=True)
    designs = {
        "one": ssanc.stabilize(many.scenes[0], paths, spec, sd_target=-6),
        "many": ssanc.stabilize(many, paths, spec, sd_target=-6),
    }
    designs["refined"] = ssanc.refine(designs["many"], many, paths, spec, sd_target=-6)
    designs["biquads"] = ssanc.design_biquads(
        many, paths, dataclasses.replace(spec, delay=4), ssanc.Chip(3), sd_target=-6, starts=1
    )
    scores = {name: ssanc.evaluate(control, unseen, paths[:2]) for name, control in designs.items()}
    for name in ("many", "refined", "biquads"):
        assert scores[name]["snr_gain"].mean() > scores["one"]["snr_gain"].mean() + 0.3, name
        assert scores[name]["sd"].mean() == pytest.approx(-6, abs=1), name


def test_scores_over_places_and_of_the_direct_sound():
    places, (_, paths, spec) = drawn(2), talker_problem()
    control = ssanc.stabilize(places, paths, spec)
    metrics = ["sd", "snr_gain", "overshoot", "talker_level"]
    scores = ssanc.evaluate(control, places, paths, metrics=metrics)
    assert scores.by_place["sd"].shape == (6, 2)
    np.testing.assert_allclose(scores["snr_gain"], scores.by_place["snr_gain"].mean(-1))
    np.testing.assert_allclose(scores["overshoot"], scores.by_place["overshoot"].max(-1))
    place = places.scenes[1]
    whole, direct = (
        ssanc.Scene(x, place.noise, place.reirs, place.anticausal, 1, RATE) for x in (place.speech, place.direct)
    )
    np.testing.assert_allclose(scores.by_place["sd"][:, 1], ssanc.evaluate(control, direct, paths)["sd"])
    np.testing.assert_allclose(scores.by_place["snr_gain"][:, 1], ssanc.evaluate(control, whole, paths)["snr_gain"])

    def bands(x):
        frequencies, power = np.fft.rfftfreq(len(x), 1 / RATE), np.abs(np.fft.rfft(x)) ** 2
        centres = 1000 * 10 ** (np.arange(-8, 6) / 10)
        return np.array([power[np.abs(np.log10(frequencies / centre + 1e-9)) < 0.05].sum() for centre in centres])

    levels = 10 * np.log10(bands(ssanc.render(control, place.speech, paths[3])) / bands(place.speech[1]))
    assert scores.by_place["talker_level"][3, 1] == pytest.approx(np.average(levels, weights=IMPORTANCE[:14]), abs=1e-6)


def test_the_verdict_and_the_report_rest_on_unseen_places(tmp_path):
    result = ssanc.fit("quick", QUICKLY | METRICS | {"scene.places": 6, "test_scene.places": 4, "paths.folds": 2})
    problem, scores = result.problem, result.scores["refined"]
    expected = ssanc.evaluate(result.control, problem.test_scene, problem.ears[problem.ears.held_out], metrics=["nr_a"])
    np.testing.assert_allclose(scores.held_out["nr_a"], expected["nr_a"])
    np.testing.assert_allclose(scores.by_place("nr_a"), expected.by_place["nr_a"].mean(0))
    worst = scores.cross_validated.by_place("nr_a").min()
    heading, noise, talker = result.verdict.splitlines()[:3]
    assert "4 unseen places" in heading and f"worst place: {abs(worst):.1f} dB" in noise
    assert f"The talker is {abs(scores.cross_validated.mean('talker_level')):.1f} dB" in talker
    assert "for the direct sound" in result.verdict and "expect less" not in result.verdict
    result.save(tmp_path)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f": {kind}</p>" in report for kind in drawing.KINDS) and report.count("<audio") == 3 * 2 + 4
    np.testing.assert_allclose(ssanc.Result.load(tmp_path).scores["refined"].by_place("sd"), scores.by_place("sd"))
    assert main(["simulate", str(tmp_path), "--out", str(tmp_path / "ear.wav")]) == 0
    assert soundfile.info(tmp_path / "ear.wav").duration == pytest.approx(3 * 3.1)
    other = ssanc.fit("quick", QUICKLY | {"scene.places": 6, "test_scene": {"places": 2, "seed": 9}})
    np.testing.assert_array_equal(taps(other.control), taps(result.control))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "shares the design's room and directions,"),
        ({"test_scene.noises": [{"audio": "cabin", "azimuth": 100}]}, "shares the design's room, and some"),
        ({"test_scene.places": 2}, None),
        ({"scene.places": 2, "test_scene.places": 0}, "design's own room"),
        ({"scene.places": 3, "scene.talker.audio": "none", "test_scene.places": 2}, None),
    ],
)
def test_a_test_in_the_designs_own_place_is_called_that(changes, words):
    caution = ssanc.fit("quick", QUICKLY | METRICS | changes).summary.partition("Caution: ")[2]
    assert words in caution if words else "expect less" not in caution


def write_places(count):
    for index, place in enumerate(drawn(count).scenes):
        for name in ("speech", "noise", "direct"):
            soundfile.write(f"{name}{index}.wav", getattr(place, name).T[: 9000 + 500 * index], RATE, "DOUBLE")
    return [{"name": f"$<{i}>$", "speech": f"speech{i}.wav", "noise": f"noise{i}.wav"} for i in range(count)]


RECORDED = {"scene": {"speech": None, "noise": None, "reirs": None, "anticausal": 20, "causal": 40}}


def test_a_labs_list_of_recordings(lab):
    places = write_places(5)
    result = ssanc.fit("lab.yaml", RECORDED | {"scene.places": places, "scene.target_irs": "direct0.wav"})
    problem = result.problem
    assert (problem.scene.kinds, problem.test_scene.kinds) == (["$<0>$", "$<1>$", "$<2>$"], ["$<3>$", "$<4>$"])
    assert "direct sound" not in result.verdict and problem.test_scene.direct is None
    assert problem.scene.scenes[1].direct[1] == pytest.approx(problem.scene.scenes[1].speech[1])
    again = ssanc.Problem.load("lab.yaml", RECORDED | {"scene.places": places[:2], "test_scene.places": places[1:2]})
    assert "unseen" not in again.evaluated_on and "shares the design's noise" in again.place_caution
    result.save("a")
    assert "$&lt;4&gt;$" in Path("a/report.html").read_text(encoding="utf-8")
    assert list(json.loads(Path("a/metrics.json").read_text())["designs"]["refined"]["by_place"]) == [
        "nr",
        "sd",
        "snr_gain",
        "power",
    ]
    np.testing.assert_array_equal(taps(ssanc.fit("a/config.yaml").control), taps(result.control))
    assert ssanc.Problem.load("lab.yaml", RECORDED | {"scene.places": places}).scene.reirs.shape == (3, 3, 60)
    assert (
        "one place"
        in ssanc.Problem.load(
            "lab.yaml", {"test_scene": {"speech": "speech0.wav", "noise": "noise0.wav"}}
        ).place_caution
    )


def test_a_labs_free_field_responses_and_its_own_sounds(lab):
    np.savez("field.npz", responses=free_field(), azimuth=AZIMUTHS, fs=RATE)
    soundfile.write("hum.wav", np.sin(np.arange(3000.0)), RATE)
    scene = {
        "responses": {"files": "field.npz", "taps_axis": -1},
        "places": 4,
        "noises": [{"audio": "hum.wav"}],
        "anticausal": None,
        "causal": None,
    }
    problem = ssanc.Problem.load("lab.yaml", RECORDED | {f"scene.{key}": value for key, value in scene.items()})
    assert problem.evaluated_on == "audio of 12 unseen places, which are simulated, with the design's noise"
    spectrum = np.abs(np.fft.rfft(problem.test_scene.scenes[2].noise[0]))
    assert spectrum.argmax() / len(spectrum) == pytest.approx(1 / np.pi, abs=0.01)
    np.savez("field.npz", responses=free_field()[:13], azimuth=AZIMUTHS[:13], fs=RATE)
    half = ssanc.Problem.load("lab.yaml", RECORDED | {f"scene.{key}": value for key, value in scene.items()})
    assert any("gap of 180 degrees" in text for text in half.warnings)


@pytest.mark.parametrize("scene", [drawn(3, noises=["cabin", np.sin(np.arange(999.0))]), ssanc.Places(recorded())])
def test_places_from_python_are_saved(scene, tmp_path):
    _, paths, spec = talker_problem()
    changes = {"refine.iterations": 0, "evaluate.baselines": False, "evaluate.metrics": ["nr"]}
    result = ssanc.fit(ssanc.Problem(scene, paths, spec), changes)
    assert ("12 unseen places" in result.verdict) == isinstance(scene, drawing.DrawnPlaces)
    result.save(tmp_path)
    np.testing.assert_array_equal(taps(ssanc.fit(tmp_path / "config.yaml").control), taps(result.control))


def test_design_places_are_never_called_unseen():
    (_, paths, spec), places = talker_problem(), drawn(2)
    for test in (ssanc.Places(places.scenes), places.scenes[1], drawn(2)):
        problem = ssanc.Problem(places, paths, spec, test_scene=test)
        assert "unseen" not in problem.evaluated_on and "own places" in problem.place_caution


def test_a_long_recording_counts_no_more_than_a_short_one():
    first, second, _ = recorded()
    tiled = ssanc.Scene(*(np.tile(x, 9) for x in (first.speech, first.noise)), first.reirs, 4, 1, RATE)
    pooled = ssanc.Places([tiled, second]).pooled().mixture[1]
    assert np.sum(pooled[:5400] ** 2) / np.sum(pooled[5400:] ** 2) == pytest.approx(1, abs=0.5)


def test_limits_hold_and_a_study_runs_over_places():
    _, paths, spec = talker_problem()
    problem = ssanc.Problem(drawn(3), paths, spec, limits=ssanc.Limits(overshoot=1))
    control = ssanc.fit(problem, {"test_scene.places": 0}).control
    assert ssanc.SpectralScorer(problem.scene, paths, spec)(control, metrics=["overshoot"])["overshoot"].max() < 1.2
    study = ssanc.study(
        problem, {"study": {"mu": [1, 10], "cases": ["robust"], "folds": 0, "perceptual": 0}, "workers": 1}
    )
    low, high = (point.sd.mean for point in study.points if point.loop == "closed")
    assert high < low


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scene.places": 4}, "can only be drawn from scene.responses"),
        ({"test_scene.places": 4}, "test_scene needs recordings too"),
        ({"scene.places": [{"speech": "speech.wav", "noise": "noise.wav"}]}, "either its own recordings"),
        (RECORDED | {"scene.places": [{"speech": "speech.wav"}]}, r"scene.places\[0\] needs speech and noise"),
        (RECORDED | {"scene.places": [{"mixture": "speech.wav"}, {"noise": "noise.wav"}]}, "like the first place"),
        (RECORDED | {"scene.places": [{"noise": "noise.wav"}], "test_scene.places": 1}, "leaves none"),
        (RECORDED | {"scene.places": []}, "a list of places"),
        ({"scene.places": 0}, "at least 1"),
    ],
)
def test_bad_places(lab, changes, message):
    with pytest.raises(ssanc.InputError, match=message):
        ssanc.Problem.load("lab.yaml", changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssanc.Places([]), "one Scene for each place"),
        (lambda: ssanc.Places([recorded()[0], random_problem(0, outer=3)[0]]), "place 1 has channels = 4"),
        (lambda: ssanc.draw_places(free_field(), AZIMUTHS[1:]), "23 azimuths"),
        (lambda: ssanc.draw_places(free_field()[:3], AZIMUTHS[:3]), "at least 4 directions"),
        (lambda: drawn(noises="cabin"), "must be a list"),
        (lambda: drawn(talker=np.zeros(99)), "silent"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ssanc.InputError, match=message):
        call()
