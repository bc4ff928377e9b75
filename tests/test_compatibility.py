"""What the releases offered and wrote: 0587fe4, 97d143f and 1159b7b, in fixtures/release1 to 3. Never rewrite them."""

import dataclasses
import inspect
import json
import pkgutil
import shutil
import subprocess

import numpy as np
import pytest
import torch
import yaml
from training.configuration import keys

import torch_ssanc as ssanc
from tests.conftest import ROOT
from tests.problems import relative_error, taps
from training.cli import main
from training.loading import dump_config, load_config
from training.problem import load_problems

RELEASE = ROOT / "tests" / "fixtures" / "release1"
SECOND = RELEASE.with_name("release2")
THIRD = RELEASE.with_name("release3")


@pytest.fixture(params=[RELEASE, SECOND, THIRD], ids=lambda folder: folder.name)
def interface(request):
    return json.loads((request.param / "interface.json").read_text())


def test_names_and_parameters(interface):
    for name, released in interface["names"].items():
        found = pkgutil.resolve_name(name)
        if released is None:
            continue
        now = list(inspect.signature(found).parameters.values())
        for position, (parameter, kind, default) in enumerate(released):
            [same] = [each for each in now if each.name == parameter]
            assert kind == "KEYWORD_ONLY" or (now.index(same), same.kind.name) == (position, kind), name
            assert default is None or repr(same.default) == default, name
        added = [each for each in now if each.name not in [entry[0] for entry in released]]
        assert all(each.default is not each.empty for each in added), name


def test_flags(interface, capsys):
    for command, flags in interface["flags"].items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_keys(interface):
    for section, names in interface["keys"].items():
        assert set(names) <= {field.name for field in dataclasses.fields(getattr(keys, section))}


def holds(new, old):
    if isinstance(old, dict):
        return all(holds(new[name], value) for name, value in old.items())
    return all(holds(*pair) for pair in zip(new, old, strict=True)) if isinstance(old, list) else new == old


def test_its_configuration_gives_its_filters(tmp_path):
    file = RELEASE / "config.yaml"
    assert holds(yaml.safe_load(dump_config(load_config(file))), yaml.safe_load(file.read_text()))
    assert main(["fit", "--config", str(file), "--out", str(tmp_path), "--evaluate.metrics", "nr"]) == 0
    for name, expected in np.load(RELEASE / "taps.npz").items():
        assert relative_error(taps(ssanc.load(tmp_path / f"{name}.safetensors")), expected) < 1e-6


def test_a_model_pickled_whole():
    saved = torch.load(RELEASE / "model.pt", weights_only=False)
    control = saved["model"]["control"]
    torch.testing.assert_close(control(saved["x"]), saved["y"])
    for cost in (saved["model"]["cost"], saved["used"]):
        assert cost(control, saved["paths"]).item() == pytest.approx(saved["cost"], rel=1e-4)  # its 64 points alias


def test_a_configuration_with_a_chip_and_limits_gives_its_filters(tmp_path):
    file = SECOND / "config.yaml"
    assert holds(yaml.safe_load(dump_config(load_config(file))), yaml.safe_load(file.read_text()))
    assert main(["fit", "--config", str(file), "--out", str(tmp_path)]) == 0
    for name, expected in np.load(SECOND / "coefficients.npz").items():
        control = ssanc.load(tmp_path / f"{name}.safetensors")
        released = control.with_sos(expected) if name == "biquads" else control.with_weight(expected)
        assert relative_error(*(each.response_on_grid(4096, 16_000) for each in (control, released))) < 1e-3, name


def test_pickled_biquads():
    saved = torch.load(SECOND / "model.pt", weights_only=False)
    control, (limits, chip, ears, sampler) = saved["model"]["control"], saved["settings"]
    torch.testing.assert_close(control(saved["x"]), saved["y"])
    assert saved["model"]["cost"](control, ears).item() == pytest.approx(saved["cost"], rel=1e-9)
    assert (limits, chip, control.spec.taps) == (ssanc.Limits(9, 6), ssanc.Chip(3), 11)
    assert len(sampler.sample(2, 0)) == 2


def test_a_pickled_adaptive_filter_and_program():
    saved = torch.load(THIRD / "model.pt", weights_only=False)
    control, x = saved["model"]["control"], saved["x"]
    assert isinstance(control, ssanc.AdaptiveFilter)
    torch.testing.assert_close(control(x), saved["y"])
    np.testing.assert_allclose(ssanc.Controller(saved["program"]).process(x[:1], x[1]), saved["streamed"], atol=1e-12)


@pytest.mark.parametrize("release", [RELEASE, SECOND, THIRD], ids=lambda folder: folder.name)
def test_a_saved_run_opens_whole(release, tmp_path):
    result, stored = ssanc.Result.load(release / "run"), json.loads((release / "run" / "metrics.json").read_text())
    for name, entries in stored.get("modes", {"": stored}).items():
        part = result.parts.get(name, result)
        assert "The " in part.verdict and all(line in part.verdict for line in entries.get("verdict", []))
        assert part.warnings[: len(entries["warnings"])] == entries["warnings"]
        for design, scores in part.scores.items():
            assert scores.held_out.mean("nr") == pytest.approx(entries["designs"][design]["held_out"]["nr"]["mean"])
    assert len(result.filters) == len(list((release / "run").rglob("*.safetensors")))
    assert "<table>" in result._repr_html_()
    result.save(tmp_path)
    assert (tmp_path / "metrics.json").read_bytes() == (release / "run" / "metrics.json").read_bytes()


def test_a_configuration_with_modes_gives_its_filters():
    released = ssanc.Program.load(THIRD / "run")
    for name, control in ssanc.fit(THIRD / "run" / "config.yaml").filters.items():
        responses = (each.response_on_grid(4096, 16_000) for each in (control, released.modes[name]))
        assert relative_error(*responses) < 5e-3, name


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("bits", [[], ["--bits", "32"]], ids=["float", "fixed"])
def test_firmware_written_against_an_exported_program(bits, tmp_path):
    flags = ["--out", str(tmp_path / "anc.c"), "--protect", "--device-latency", "all", *bits]
    assert main(["export", str(THIRD / "run"), *flags]) == 0
    command = ["cc", "-std=c99", "-Wall", "-Werror", "-I.", THIRD / "client.c", "anc.c", "-lm", "-o", "client"]
    subprocess.run(command, cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "client"], text=True)
    expected = np.array((THIRD / "client.txt").read_text().split(), float)
    assert relative_error(np.array(printed.split(), float), expected) < 1e-3


def test_the_released_way_to_load_a_problem():
    [problem] = load_problems(load_config("quick", {"design.mu": "3"}))
    ears = problem.ears
    assert (problem.spec.mu, problem.evaluation_scene, len(ears.at(ears.design))) == (3, problem.test_scene, 8)
    assert (ears.paths.shape, ears.guard.ndim, len(ears.held_out)) == ((12, 256), 2, 4)
