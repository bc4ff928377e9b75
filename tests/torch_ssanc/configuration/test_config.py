from pathlib import Path
from typing import get_args

import pytest

from torch_ssanc import InputError, Spec
from torch_ssanc.configuration.keys import DesignConfig, Metric, Sound
from torch_ssanc.configuration.loading import dump_config, load_config, shipped_configs
from torch_ssanc.scoring.metrics import METRICS
from torch_ssanc.synthetic.sounds import SOUNDS

TEXT = "# Größe\ndesign:\n\tmu: 1e-3\n\ttaps: 0100\n\n\tnormalize: No\n"
TEXT += "paths:\n\tfiles: ears\\é.mat\n\tchannels: [no, 2]\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_yaml_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "a.yaml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    config = load_config(tmp_path / "a.yaml")
    assert (config.design.mu, config.design.taps, config.design.normalize) == (0.001, 100, False)
    assert (config.paths.files, config.paths.channels) == ([tmp_path / "ears" / "é.mat"], ["no", 2])


def test_flags_win_and_are_relative_to_the_working_folder(tmp_path):
    (tmp_path / "a.yaml").write_text("design: {mu: 1, taps: 5}\nscene: {speech: s.wav}")
    flags = {"design.mu": "7", "scene.noise": "n.wav", "scene.speech.channels": "[1, 0]", "paths.holdout": "0.3"}
    config = load_config(tmp_path / "a.yaml", flags)
    assert (config.design.mu, config.design.taps, config.paths.holdout) == (7, 5, 0.3)
    assert (config.scene.speech.files, config.scene.speech.channels) == ([tmp_path / "s.wav"], [1, 0])
    assert config.scene.noise.files == [Path.cwd() / "n.wav"]


@pytest.mark.parametrize("name", shipped_configs())
def test_the_resolved_file_reads_back(tmp_path, name):
    config = load_config(name, {"design.weighting": "[[0, 1], [1e3, 2]]"})
    (tmp_path / "a.yaml").write_text(dump_config(config), encoding="utf-8")
    assert load_config(tmp_path / "a.yaml") == config


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("design: {tapz: 3}", "unknown key design.tapz; did you mean design.taps"),
        ("design:\n  mu: 0,5", "design.mu must be a number.*point"),
        ("design: {taps: 1.5}", "design.taps must be a whole number"),
        ("design: {mu: .nan}", "design.mu must be a number"),
        ("refine: {optimizer: sgd}", "one of lbfgs, adam"),
        ("scene: {duration: -1}", "scene.duration must be at least"),
        ("design: {mu: 1}\ndesign: {taps: 2}", "line 2 repeats"),
        ("design: [", "not valid YAML at line"),
        ("- 1", "keys and values"),
        ("a: &a [*a]", "refers to itself"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "a.yaml")


def test_the_keys_mirror_the_library():
    assert vars(DesignConfig()) == vars(Spec()) | {"sd_target": None}
    assert (get_args(Metric), get_args(Sound)) == (tuple(METRICS), SOUNDS)
