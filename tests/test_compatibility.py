"""What the releases offered and wrote: 0587fe4 in fixtures/release1, 97d143f in release2. Never write those again."""

import ast
import dataclasses
import inspect
import json
import pkgutil

import numpy as np
import pytest
import torch
import yaml

import torch_ssanc as ssanc
from tests.conftest import ROOT
from tests.problems import relative_error, taps
from training.cli import main
from training.configuration import keys
from training.loading import dump_config, load_config

RELEASE = ROOT / "tests" / "fixtures" / "release1"
SECOND = RELEASE.with_name("release2")


@pytest.fixture(params=[RELEASE, SECOND], ids=lambda folder: folder.name)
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


def test_the_application_uses_no_private_name_and_unpacks_at_the_edge():
    commands = ("fit", "modes", "study/run", "saved_filter", "inspect", "export", "simulate")
    edge = {"cli", "loading", "problem", *(f"jobs/{name}" for name in commands)}
    for file in (ROOT / "training").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = [*(node.module or "").split("."), *(alias.name for alias in node.names)]
                assert not any(name.startswith("_") for name in names), file
                if {"Config", "Problem"} & set(names):
                    assert file.relative_to(ROOT / "training").with_suffix("").as_posix() in edge
