"""The measured earbud, against a separate implementation's results."""

import dataclasses
import json

import numpy as np
import pytest

import torch_ssanc as ssanc
from tests.problems import relative_error, taps
from torch_ssanc import refine
from training.cli import main


@pytest.fixture(scope="module")
def expected(data):
    return json.loads((data / "reference" / "expected.json").read_text())


def statistics(values):
    return {"mean": values.mean(), "p5": np.percentile(values, 5), "p95": np.percentile(values, 95)}


@pytest.mark.parametrize("mu", ["1", "10", "150"])
def test_robust_rows(reference, expected, mu):
    scene, ears, row = reference.scene, reference.ears, expected["mu"][mu]
    control = ssanc.design(scene, ears.paths, dataclasses.replace(reference.spec, mu=float(mu)))
    assert scene.lambda_max(3602) == pytest.approx(expected["lambda_max"], abs=1e-3)
    assert np.linalg.norm(taps(control)) == pytest.approx(row["robust_weight_norm"], abs=1e-4)
    for name, values in ssanc.evaluate(control, scene, ears.paths, "ideal").items():
        assert statistics(values) == pytest.approx(row["ideal"]["robust"][name], abs=0.01)
    check = ssanc.stability(control, ears.paths)
    assert np.flatnonzero(~check.stable).tolist() == row["closed"]["robust_unstable_paths"]
    assert check.margin.min() == pytest.approx(row["closed"]["robust_min_margin"], abs=1e-3)
    assert np.sum(~ssanc.stability(control, ears.guard).stable) == row["closed"]["robust_unstable_handling"]


def test_the_study_gives_every_figure(data, expected, tmp_path):
    flags = (
        "--study.mu [1,10,150] --study.cases matched,mismatched,robust,mean_path --study.folds 0 --study.perceptual 0"
    )
    config = data / "reference" / "reference.yaml"
    assert main(["study", "--config", str(config), "--out", str(tmp_path), *flags.split()]) == 0
    points = json.loads((tmp_path / "summary.json").read_text())["points"]
    assert len(points) == 3 * 4 * 2
    for point in points:
        row = expected["mu"][f"{point['mu']:g}"]
        if point["loop"] == "ideal":
            for name, figures in row["ideal"][point["case"]].items():
                tolerance = 0.5 if figures["mean"] < -25 else 0.1
                assert {key: point[name][key] for key in figures} == pytest.approx(figures, abs=tolerance)
        elif point["case"] == "mismatched":
            assert point["unstable"] == row["closed"]["mismatched_unstable_pairs"]


def test_refinement_pays_on_held_out_ears(reference):
    scene, ears, spec = reference.scene, reference.ears, reference.spec
    start = ssanc.stabilize(scene, ears.paths[ears.design], spec, guard=ears.guard)
    control = refine(start, scene, ears.paths[ears.design], spec, guard=ears.guard)
    unseen, cost = ears.paths[ears.held_out], ssanc.ExpectedCost(reference.test_scene, control.spec)
    assert ssanc.stability(control, ears.checked(ears.design)).meets(0.5)
    assert ssanc.stability(control, unseen).stable.all()
    assert cost(control, unseen) <= 0.975 * cost(start, unseen)
    after, before = (ssanc.evaluate(each, reference.test_scene, unseen)["sd"].mean() for each in (control, start))
    assert after <= before - 0.5
    x = reference.test_scene.mixture
    assert relative_error(ssanc.simulate(control, x, unseen[6]), ssanc.render(control, x, unseen[6])) < 1e-9


def test_estimated_reirs_serve_as_well(data, reference):
    scene, path = reference.scene, reference.ears.paths[3]
    reirs = ssanc.estimate_reirs(np.load(data / "reference" / "target_irs.npy"), 1)
    other = ssanc.Scene(scene.speech, scene.noise, reirs, 4500, 1)
    given, estimated = (
        ssanc.evaluate(ssanc.design(each, path, reference.spec), scene, path) for each in (scene, other)
    )
    assert abs(given["nr"] - estimated["nr"]) < 0.3
    assert abs(given["sd"] - estimated["sd"]) < 0.3


def test_measured_feedback_paths(data, reference):
    feedback = ssanc.read_responses(data / "pandar" / "paths.npz", key="feedback", sample_rate=40_000).data
    control = ssanc.stabilize(reference.scene, reference.ears.paths, reference.spec)
    path, x = reference.ears.paths[1], reference.scene.mixture[:, :80_000]
    true = feedback[0, [1]] * [[0], [1]]  # the right loudspeaker does not reach the left microphone
    options = {"feedback": true, "feedback_model": feedback[:23, [1]].mean(0) * [[0], [1]]}
    assert relative_error(ssanc.simulate(control, x, path, **options), ssanc.render(control, x, path, **options)) < 1e-9
    assert not ssanc.stability(control, path, feedback=100 * true).stable[0]
    assert np.abs(ssanc.simulate(control, x, path, feedback=100 * true)).max() > 1e6
