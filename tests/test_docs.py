"""The examples, and the code, configurations, commands and links in the docs."""

import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torch_ssanc as ssanc
from tests.conftest import ROOT
from tests.torch_ssanc.export.compiled import CompiledFilter
from torch_ssanc.acoustics.bands import band_bins, band_sums, importance_mean
from torch_ssanc.configuration.loading import load_config
from torch_ssanc.problem import load_problems
from training import cli

PAGES = [ROOT / "README.md", ROOT / "checkpoints" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDE = ROOT / "docs" / "guide.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != GUIDE], ids=lambda page: str(page.relative_to(ROOT))
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {})
    for text in blocks(page, "yaml"):
        (tmp_path / "page.yaml").write_text(text, encoding="utf-8")
        assert load_config("page.yaml") != load_config()
    # The jobs would take minutes, so each command goes only as far as its loaded configuration.
    monkeypatch.setattr(cli, "_dispatch", lambda arguments, config: None)
    Path("runs/fit").mkdir(parents=True)
    shutil.copy(ROOT / "configs" / "default.yaml", "runs/fit/config.yaml")  # what earlier steps of the pages write
    shutil.copy(ROOT / "configs" / "template.yaml", "my_device.yaml")
    for words in re.findall(r"(?:^ssanc |python -m training\.)(.*)", "".join(blocks(page, "sh")), re.MULTILINE):
        assert cli.main(shlex.split(words, comments=True)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def follow_the_guide():
    """In the working folder."""
    exec(compile("\n".join(blocks(GUIDE, "python")), str(GUIDE), "exec"), {})
    Path("main.c").write_text(*blocks(GUIDE, "c"))
    for language, text in re.findall(r"^```(yaml|sh)\n(.*?)^```", GUIDE.read_text(encoding="utf-8"), re.M | re.S):
        if language == "yaml":
            with Path("earbud.yaml").open("a", encoding="utf-8") as file:
                file.write(text)
        elif "runs/shipped" not in text:  # that takes minutes, and the page on the whole earbud has it too
            for line in text.splitlines():
                assert cli.main(shlex.split(line)[1:]) == 0


def test_the_guide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow_the_guide()
    results = json.loads(Path("runs/earbud/metrics.json").read_text())
    modes = json.loads(Path("runs/modes/metrics.json").read_text())["modes"]
    assert not any(each["warnings"] for each in (results, *modes.values()))
    biquads, single = results["designs"]["biquads"]["held_out"], results["baselines"]["reference_only"]["held_out"]
    assert biquads["unstable"] == 0
    assert biquads["nr"]["mean"] > max(single["nr"]["mean"] + 1, 3)
    if shutil.which("cc"):
        subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-c", "main.c"], check=True)
        subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-c", "earbud.c"], check=True)
        margin, distortion = through_real_converters(Path("anc.h").read_text(), tmp_path)
        assert margin == pytest.approx(biquads["margin"], abs=0.005)
        assert distortion == pytest.approx(results["designs"]["biquads"]["by_place"]["sd"][0], abs=0.1)


def through_real_converters(code, folder):
    """The least margin and the first place's SD of the guide's C on the held-out ears, with converters of 62.5 µs."""
    [problem], control = load_problems(load_config("earbud.yaml")), ssanc.load("runs/earbud/biquads.safetensors")
    device, late = (
        CompiledFilter(control, folder, bits=32, code=code.replace("anc_", "device_").replace("ANC_", "DEVICE_")),
        6,
    )
    ears, scene = problem.ears.at(problem.ears.held_out), problem.test_scene.scenes[0]
    click = np.zeros((control.channels, 2**16))
    click[-1, late] = 0.05
    feedback = np.fft.rfft(device.process(click) / 0.05)
    margin = np.abs(1 - feedback * np.fft.rfft(ears.at_rate(96_000).secondary, 2**16)).min()
    speech = 0.05 * scene.direct / np.abs(scene.direct).max()
    target, distortions = np.fft.rfft(np.pad(speech[scene.reference], (6, 0))[:-6]), []
    bins = band_bins(speech.shape[-1], 16_000)
    for path in ears.secondary:
        heard = np.fft.rfft(device.simulate(speech, path, sample_rate=16_000, converters=(late, late)))
        error, wanted = (band_sums(np.abs(part) ** 2, bins) for part in (heard - target, target))
        distortions.append(importance_mean(10 * np.log10(error / wanted)))
    return margin, np.mean(distortions)


def test_a_documented_command_with_a_wrong_configuration_would_fail(monkeypatch):
    monkeypatch.setattr(cli, "_dispatch", lambda arguments, config: None)
    assert cli.main(["fit", "--config", "nonsense"]) == 1


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ssanc.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_layer_in_a_model():
    assert example("layer_in_a_model")["calibrated"][:4].tolist() == pytest.approx([1] * 4, abs=0.02)


def test_custom_loss():
    result = example("custom_loss")
    assert result["after"] < result["before"] / 2
    assert result["check"].stable.all()


def test_analytic_and_gradient():
    scores = example("analytic_and_gradient")["result"].scores
    assert scores["refined"].design.mean("cost") < scores["stabilized"].design.mean("cost")
    assert scores["refined"].stable.all()


def test_from_arrays_to_c_beside_a_file_called_training(tmp_path):
    (tmp_path / "training.py").write_text("raise SystemExit('this is the user own module')")
    script = shutil.copy(ROOT / "examples" / "arrays_to_c.py", tmp_path)
    assert len([line for line in Path(script).read_text().splitlines()[1:] if line]) <= 10
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
    printed = subprocess.check_output([sys.executable, script], cwd=tmp_path, env=environment, text=True)
    assert printed.startswith("The biquad filter, on 4 held-out ears and the design audio (simulated data):")
    assert {file.name for file in tmp_path.iterdir()} == {"training.py", "arrays_to_c.py", "attenuation.png", "anc.c"}
    assert "anc_process" in (tmp_path / "anc.c").read_text()


def test_torchaudio_pipeline():
    try:
        import torchaudio  # noqa: F401
    except (ImportError, OSError):
        pytest.skip("torchaudio is missing or does not match this torch")
    result = example("torchaudio_pipeline")
    assert result["spectrogram"].shape == (2, 40, 79)
    assert result["control"].weight.grad.abs().max() > 0
