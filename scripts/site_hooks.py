"""MkDocs hooks that bring the README, the notebook and other linked files from outside docs/ into the site."""

import json
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import torch_ssanc

_ROOT = Path(__file__).resolve().parents[1]
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#]+")
_PAGES = {"README.md": "index.md", "checkpoints/README.md": "checkpoints.md", "examples/tutorial.ipynb": "tutorial.md"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def for_the_site(text: str, folder: Path) -> str:
        def moved(link: re.Match[str]) -> str:
            target = (folder / link[0]).resolve()
            name = target.relative_to(_ROOT).as_posix()
            if target.is_file() and not (name in _PAGES or name.startswith("docs/") or name in files.src_uris):
                files.append(File.generated(config, name, abs_src_path=str(target)))
            return _PAGES.get(name, name.removeprefix("docs/"))

        return _LINK.sub(moved, text)

    for page in list(files.documentation_pages()):
        page.content_string = for_the_site(page.content_string, _ROOT / "docs")
    for source, name in _PAGES.items():
        text = (_ROOT / source).read_text(encoding="utf-8")
        text = _as_markdown(text) if source.endswith(".ipynb") else text
        files.append(File.generated(config, name, content=for_the_site(text, (_ROOT / source).parent)))
    files.append(File.generated(config, "reference.md", content=_reference()))
    return files


def _as_markdown(notebook: str) -> str:
    cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(notebook)["cells"]]
    return "\n\n".join(f"```python\n{source}\n```" if kind == "code" else source for kind, source in cells)


def _reference() -> str:
    """An entry for mkdocstrings for each public name, under the name by which users import it."""
    names = [*sorted(torch_ssanc.__all__, key=str.lower), *(f"plot.{name}" for name in torch_ssanc.plot.__all__)]
    entries = ["# API reference\n\nEvery public name, from its docstring. [The overview](api.md) has examples."]
    for name in names:
        value = getattr(torch_ssanc.plot if "." in name else torch_ssanc, name.removeprefix("plot."))
        entries.append(
            f"::: {value.__module__}.{value.__name__}\n    options:\n      heading: {name}\n      toc_label: {name}"
        )
    return "\n\n".join(entries)
