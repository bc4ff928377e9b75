"""The commands on a run with modes, and on an adaptive filter."""

import json

import numpy as np
import pytest
import soundfile

import torch_ssanc as ssanc
from torch_ssanc.configuration.loading import dump_config, load_config, mode_configs
from training.cli import main


def test_one_report_compares_the_modes(earbud_run):
    metrics = json.loads((earbud_run.folder / "metrics.json").read_text())
    report = (earbud_run.folder / "report.html").read_text(encoding="utf-8")
    assert list(metrics["modes"]) == earbud_run.program.names[:-1] == ["cancel", "ambient"]
    assert metrics["simulated"] and metrics["switch_margin"] > 0.3
    for words in ("adapting wins", "outside sound arrives within", "of headroom", "A switch fades"):
        assert words in report


def test_the_runs_configuration_gives_the_same_modes(earbud_run):
    given, saved = (
        mode_configs(load_config(file))
        for file in (earbud_run.folder.parent / "small.yaml", earbud_run.folder / "config.yaml")
    )
    assert {name: dump_config(each) for name, each in saved.items()} == {
        name: dump_config(each) for name, each in given.items()
    }
    assert (saved["cancel"].chip.shapes, saved["ambient"].chip.shapes, saved["ambient"].limits.gain) == (3, 0, 20)


def test_export_writes_one_program(earbud_run, tmp_path, capsys):
    flags = ["--bits", "32", "--ceiling", "-6", "--device-latency", "all"]
    assert main(["export", str(earbud_run.folder), "--out", str(tmp_path / "anc.c"), *flags]) == 0
    text, said = (tmp_path / "anc.c").read_text(), capsys.readouterr().out
    for part in ("anc_set_mode", "anc_process_music", "anc_update", "ANC_MODE_AMBIENT (1)", "ANC_MODE_OFF (2)"):
        assert part in text
    assert f"ceiling = {round(10 ** (-6 / 20) * 2**31)};" in text
    assert "no certified hearing protection" in said and said.count("The paths are from") == 1
    assert main(["export", str(earbud_run.folder), "--out", str(tmp_path / "anc.mat")]) == 1
    assert "need code" in capsys.readouterr().err


def test_inspect_takes_a_runs_folder(earbud_run, tmp_path, capsys):
    assert main(["inspect", str(earbud_run.folder), "--out", str(tmp_path / "plot.png")]) == 0
    assert "mode ambient: BiquadFilter" in capsys.readouterr().out


def test_simulate_lets_one_hear_a_switch_music_and_the_protection(earbud_run, tmp_path, capsys):
    def heard(*flags):
        assert (
            main(["simulate", str(earbud_run.folder), "--out", str(tmp_path / "ear.wav"), "--overwrite", *flags]) == 0
        )
        return soundfile.read(tmp_path / "ear.wav")[0].T

    on, off, _ = heard("--switch-mode", "3", "off", "--protect")
    assert on[48_000:144_000].std() < 0.5 * off[48_000:144_000].std() and "never acted" in capsys.readouterr().out
    np.testing.assert_allclose(on[168_000:], off[168_000:], atol=1e-4)
    soundfile.write(tmp_path / "tone.wav", 0.1 * np.sin(2 * np.pi * 250 * np.arange(220_500) / 44_100), 44_100)
    on, off, _ = np.abs(np.fft.rfft(heard("--music", str(tmp_path / "tone.wav"))[:, 48_000:96_000]))
    assert off.argmax() == 250 and 20 * np.log10(on[250] / off[250]) == pytest.approx(0, abs=4)
    assert not heard("--mode", "off")[2].any()
    heard("--path-gain", "1", "20", "--protect")
    assert "turned the control down" in capsys.readouterr().out
    windy, guarded = (heard("--wind", "1", "-26", *flags)[0, 96_000:].std() for flags in ([], ["--protect"]))
    assert guarded < 0.7 * windy and "wind." in capsys.readouterr().out
    talking = heard("--own-voice", "--mode", "off")[0] - heard("--mode", "off")[0]
    assert np.abs(talking).max() > 0.05 and "voice is simulated" in capsys.readouterr().out


def test_an_adaptive_fit_and_the_commands_on_its_filter(earbud_run, tmp_path, capsys):
    config = mode_configs(load_config(earbud_run.folder / "config.yaml"))["cancel"]
    (tmp_path / "one.yaml").write_text(dump_config(config))
    flags = ["--chip.training_steps", "20", "--evaluate.baselines", "false", "--refine.iterations", "0"]
    flags += ["--scene.duration", "3", "--simulation.paths", "8", "--design.taps", "32", "--chip.biquads", "2"]
    assert main(["fit", "--config", str(tmp_path / "one.yaml"), "--out", str(tmp_path / "run"), *flags]) == 0
    file = tmp_path / "run" / "adaptive.safetensors"
    assert isinstance(ssanc.load(file), ssanc.AdaptiveFilter) and "adapting wins" in capsys.readouterr().out
    assert {"biquads", "adaptive_start", "adaptive"} <= set(
        json.loads(file.with_name("metrics.json").read_text())["designs"]
    )
    for command, out in (("evaluate", "scores.json"), ("simulate", "ear.wav"), ("export", "anc.h")):
        assert main([command, str(tmp_path / "run"), "--out", str(tmp_path / out)]) == 0
    assert "anc_update" in (tmp_path / "anc.h").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--modes", "{a: {}}"], "needs chip.biquads"),
        (["--chip.biquads", "2", "--modes", "{'off': {}}"], "not off"),
        (["--chip.biquads", "2", "--modes", "{off: {}}"], "off"),
        (["--chip.biquads", "2", "--modes", "{a: {chip: {biquad: 3}}}"], "biquad"),
        (["--chip.biquads", "2", "--modes", "{a: {}, b: {chip: {latency_ff: 7}}}"], "latencies"),
        (["--chip.biquads", "2", "--chip.shapes", "2"], "would cancel the talker"),
        (
            ["--chip.biquads", "2", "--chip.own_voice", "8", "--design.feedforward_only", "true"],
            "needs a feedback loop",
        ),
        (["--chip.biquads", "2", "--chip.high_pass", "0.01"], "high_pass must be 0, or"),
        (["--chip.biquads", "2", "--modes", "{a: {}, b: {chip: {high_pass: 1}}}"], "chip.high_pass"),
        (["--chip.music", "2"], "need chip.biquads"),
    ],
)
def test_refusals_come_before_any_design(lab, capsys, tmp_path, flags, message):
    assert lab.run("fit", "--out", "run", *flags) == 1
    assert message in capsys.readouterr().err and not list(tmp_path.glob("run/*"))
