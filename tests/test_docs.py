"""The examples, and the code, configurations, and commands in the docs."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import torch_ssanc as ssanc
from benchmarks import headline
from benchmarks.tables import RESULTS, read_table, write_table
from scripts import make_keys
from tests import conftest
from tests.conftest import ROOT
from tests.documented import GUIDE, PAGES, blocks, commands
from torch_ssanc.configuration.loading import load_config
from training import cli


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != GUIDE], ids=lambda page: str(page.relative_to(ROOT))
)
def test_page(page, tmp_path, monkeypatch):
    """Each command goes only as far as its loaded configuration; test_documented_commands.py runs them."""
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(text for _, text in blocks(page, "python")), str(page), "exec"), {})
    for _, text in blocks(page, "yaml"):
        (tmp_path / "page.yaml").write_text(text, encoding="utf-8")
        assert load_config("page.yaml") != load_config()
    monkeypatch.setattr(cli, "_dispatch", lambda arguments, config: None)
    shutil.copy(ROOT / "configs" / "template.yaml", "my_device.yaml")
    for _, text in blocks(page, "sh"):
        for words in commands(text):
            assert cli.main([re.sub(r"runs/\w+/config.yaml", "quick", word) for word in words]) == 0


def test_the_generated_pages_are_up_to_date():
    assert make_keys.PAGE.read_text(encoding="utf-8") == make_keys.page()
    assert read_table("headline", headline.README) == [headline.HEADINGS, *headline.rows()]


def test_a_benchmark_writes_every_table_of_figures():
    text = RESULTS.read_text(encoding="utf-8").partition("\n## Data\n")[0]
    sources = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "benchmarks").glob("*.py"))
    names = re.findall(r"<!-- table: (.*) -->", text)
    assert sorted([*names, "headline"]) == sorted(re.findall(r'write_table\(\s*"(.*?)"', sources))
    assert all(len(read_table(name)) > 1 for name in names)
    assert "\n|" not in re.sub(r"<!-- table: .*?<!-- end -->", "", text, flags=re.DOTALL)


def test_a_table_replaces_only_its_own_place(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!-- table: one -->\nold\n<!-- end -->\nb\n<!-- table: two -->\nkept\n<!-- end -->\n")
    write_table("one", ["x", "y"], [["1", ""], ["3", r"\1"]], page)
    assert read_table("one", page) == [["x", "y"], ["1", ""], ["3", r"\1"]]
    assert "old" not in page.read_text() and page.read_text().endswith("b\n<!-- table: two -->\nkept\n<!-- end -->\n")


def test_a_documented_command_with_a_wrong_configuration_would_fail(monkeypatch):
    monkeypatch.setattr(cli, "_dispatch", lambda arguments, config: None)
    assert cli.main(["fit", "--config", "nonsense"]) == 1


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ssanc.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_the_notebook(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    shown = [each["data"] for cell in notebook.cells for each in cell.get("outputs", []) if "data" in each]
    assert (
        sum("image/png" in each for each in shown) == sum("<audio" in each.get("text/html", "") for each in shown) == 2
    )
    assert "mine_process" in (tmp_path / "runs" / "tutorial" / "mine.c").read_text()


def test_analytic_and_gradient(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    tightest = example("analytic_and_gradient")["results"][0].scores
    assert tightest["refined"].held_out.mean("nr") > tightest["stabilized"].held_out.mean("nr") + 1
    assert tightest["refined"].stable.all() and (tmp_path / "analytic_and_gradient.png").is_file()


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
        pytest.skip("the optional package torchaudio is missing, or does not match this torch")
    result = example("torchaudio_pipeline")
    assert result["spectrogram"].shape == (2, 40, 79)
    assert result["control"].weight.grad.abs().max() > 0


@pytest.mark.parametrize(("reason", "status"), [("too slow", 1), ("the optional package x is missing", 0)])
def test_a_skip_fails_where_none_is_allowed(tmp_path, monkeypatch, pytester, reason, status):
    monkeypatch.setenv("SSANC_NO_SKIPS", "1")
    (tmp_path / "inputs").mkdir()
    monkeypatch.setattr(conftest, "DATA", tmp_path / "inputs")
    pytester.makeconftest("from tests.conftest import pytest_runtest_makereport")
    pytester.makepyfile(f"import pytest\ndef test_it():\n    pytest.skip({reason!r})")
    assert pytester.inline_run("-p", "no:xdist").ret == status
