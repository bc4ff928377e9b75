"""What commit 0587fe4 offered and wrote. The files in fixtures/release1 come from it; never write them again."""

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
INTERFACE = json.loads((RELEASE / "interface.json").read_text())


def test_names_and_parameters():
    for name, released in INTERFACE["names"].items():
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


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(INTERFACE["flags"][command]) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_keys():
    for section, names in INTERFACE["keys"].items():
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


def test_the_application_uses_no_private_name_and_unpacks_at_the_edge():
    edge = {"cli", "loading", "problem", "jobs/fit", "jobs/study/run", "jobs/saved_filter", "jobs/inspect"}
    for file in (ROOT / "training").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = [*(node.module or "").split("."), *(alias.name for alias in node.names)]
                assert not any(name.startswith("_") for name in names), file
                if {"Config", "Problem"} & set(names):
                    assert file.relative_to(ROOT / "training").with_suffix("").as_posix() in edge
