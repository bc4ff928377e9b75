import csv
import dataclasses
import json
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import torch_ssanc as ssanc
from torch_ssanc.results.scores import Spread
from torch_ssanc.studies import run as job
from torch_ssanc.studies.summary import Point, recommend
from training.cli import main

LONG = [
    "--study.mu",
    str(np.geomspace(0.1, 30, 12).round(3).tolist()),
    "--study.cases",
    "matched,mismatched,stabilized",
]


def rows(folder):
    with (Path(folder) / "scenarios.csv").open() as stream:
        return list(csv.DictReader(stream))


def pick(table, **wanted):
    return [row for row in table if wanted.items() <= row.items()]


def numbers(folder):
    return [[float(row[name] or "nan") for name in ("mu", "path", "margin", "nr", "sd")] for row in rows(folder)]


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("torch_ssanc.reports.study.write_study_report", lambda *arguments: None)


def test_scenarios_are_what_they_claim(lab, capsys):
    lab.paths[7] *= 6
    np.save("paths.npy", lab.paths)
    assert lab.run("study", "--out", "a", "--study.sd_limit", 50) == 0
    *_, last = printed = capsys.readouterr().out.splitlines()
    assert "No mu in the sweep" in last  # the loud ear howls when it is left out
    assert len(printed) < 30
    assert any("robust: first howls at mu = 0.1" in line for line in printed)
    table, spec = pick(rows("a"), mu="0.1", loop="closed"), dataclasses.replace(lab.spec, mu=0.1)
    counts = [len(pick(table, case=case)) for case in ("matched", "mismatched", "robust", "refined")]
    assert counts == [8, 56, 16, 16]
    left_out = [int(row["path"]) for row in pick(table, case="robust", fold="0")]
    assert (len(left_out), len({path // 2 for path in left_out})) == (4, 2)
    for wanted, design in [
        ({"case": "mismatched", "design_path": "2"}, lab.paths[2]),
        ({"case": "mean_path", "ears": "seen"}, lab.paths.mean(0)),
        ({"case": "robust", "fold": "0"}, np.delete(lab.paths, left_out, axis=0)),
    ]:
        chosen = pick(table, **wanted)
        paths = lab.paths[[int(row["path"]) for row in chosen]]
        expected = ssanc.evaluate(ssanc.design(lab.scene, design, spec), lab.scene, paths)["nr"]
        np.testing.assert_allclose([float(row["nr"] or "nan") for row in chosen], expected, atol=0.1)
    points = json.loads(Path("a/summary.json").read_text(), parse_constant=pytest.fail)["points"]
    [point] = pick(points, case="mismatched", loop="closed", mu=0.1)
    assert 0 < point["unstable"] == len(pick(table, case="mismatched", stable="0", nr="")) == 56 - point["nr"]["count"]
    pictures = Path("a/report.html").read_text().count("<img")
    assert pictures == len(list(Path("a/figures").glob("*.pdf"))) == len(list(Path("a/figures").glob("*.png"))) == 7


def test_the_recommendation_has_the_most_nr_within_the_limit():
    curve = [(0.1, 12, -3, 0), (1, 9, -11, 1), (3, 6, -10, 0), (10, 2, -14, 0)]
    points = [
        Point(
            "right",
            "robust",
            ears,
            "closed",
            mu,
            8,
            unstable,
            Spread(nr, 0, 0, 8),
            Spread(sd - 20 * (ears == "seen"), 0, 0, 8),
        )
        for mu, nr, sd, unstable in curve
        for ears in ("seen", "unseen")
    ]
    assert recommend(points, -10)["robust"].mu == 3
    assert recommend(points, -15) == {"robust": None}


def test_both_ears_a_perceptual_sample_and_no_fitting_mu(tmp_path, capsys, no_figures):
    flags = "--ear both --study.mu 1 --study.cases mismatched,robust --study.sd_limit -90 --workers 1 --study.folds 0"
    assert main(["study", "--config", "quick", "--out", str(tmp_path), *flags.split()]) == 0
    assert capsys.readouterr().out.count("No mu in the sweep") == 2
    for ear in ("left", "right"):
        assert sum(bool(row["estoi"]) for row in pick(rows(tmp_path), ear=ear, loop="ideal")) == 2 * 2


def test_a_killed_study_resumes_and_does_not_mix(lab, monkeypatch, capsys, no_figures):
    command = [sys.executable, "-m", "training.study", "--config", "lab.yaml", "--out", "a", "--workers", "2", *LONG]
    with subprocess.Popen(command) as process:
        while process.poll() is None and len(list(Path("a/unfinished").glob("*.json"))) < 3:
            time.sleep(0.005)
        process.kill()
    finished = len(list(Path("a/unfinished").glob("*.json")))
    assert finished >= 3
    assert lab.run("study", "--out", "a", *LONG, "--design.alpha", 1) == 1
    assert "another configuration" in capsys.readouterr().err
    run_task, calls = job.run_task, []
    monkeypatch.setattr(job, "run_task", lambda sides, task: calls.append(task) or run_task(sides, task))
    assert lab.run("study", "--out", "a", *LONG) == 0
    assert len(calls) == 12 * 4 - finished
    assert lab.run("study", "--out", "b", *LONG) == 0
    np.testing.assert_allclose(numbers("a"), numbers("b"), atol=1e-6)


def test_a_cluster_that_loses_a_worker(lab, monkeypatch, no_figures):
    distributed = pytest.importorskip("distributed")
    run_on_cluster, workers = job.run_on_cluster, []

    def killing_midway(*arguments):
        for count, result in enumerate(run_on_cluster(*arguments)):
            if count == 10:
                workers[0].kill()
            yield result

    monkeypatch.setattr(job, "run_on_cluster", killing_midway)
    with ExitStack() as stack:
        cluster = stack.enter_context(
            distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        )
        options = ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        for _ in range(2):
            command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, *options]
            workers.append(stack.enter_context(subprocess.Popen(command)))
            stack.callback(workers[-1].kill)
        cluster.wait_for_workers(2, timeout=60)
        assert lab.run("study", "--out", "a", *LONG, "--study.scheduler", cluster.scheduler_address) == 0
        assert [worker.poll() is None for worker in workers] == [False, True]
    assert lab.run("study", "--out", "b", *LONG) == 0
    np.testing.assert_allclose(numbers("a"), numbers("b"), atol=1e-6)
