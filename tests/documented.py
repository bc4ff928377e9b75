"""The docs' pages, and following one as a reader does."""

import re
import shlex
from pathlib import Path

from tests.conftest import ROOT
from training import cli

PAGES = [ROOT / "README.md", ROOT / "checkpoints" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDE = ROOT / "docs" / "guide.md"
NOT_RUN = ("my_device.yaml", "ears.mat", "--study.scheduler")  # docs/architecture.md says why


def blocks(page, *languages):
    """The language and the text of each such block, in order."""
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if language in languages]


def commands(text):
    """The arguments of each `ssanc` command in a block."""
    lines = re.findall(r"^(?:ssanc |python -m training\.)(.*)", text, re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def follow(page):
    """Run its code and its commands in the working folder. YAML whose first line names a file is added to that."""
    names = {}
    for language, text in blocks(page, "python", "yaml", "sh"):
        if language == "python":
            exec(compile(text, str(page), "exec"), names)
        elif language == "yaml" and (file := re.match(r"# (?:add to )?(\w+\.yaml)\n", text)):
            with Path(file[1]).open("a", encoding="utf-8") as stream:
                stream.write(text)
        for words in commands(text) if language == "sh" else ():
            if not set(words) & set(NOT_RUN):
                assert cli.main(words) == 0, words
