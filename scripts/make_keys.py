"""Writes docs/keys.md from the configuration's own definitions: `python -m scripts.make_keys`."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_ssanc.configuration import keys

PAGE = Path(__file__).resolve().parents[1] / "docs" / "keys.md"
_INTRODUCTION = """# Every key

<!-- Written by `python -m scripts.make_keys` from torch_ssanc/configuration/keys.py. -->

Each key can stand in a YAML file, as a flag such as `--design.mu 3`, or in Python as `{"design.mu": 3}`.
[Commands](configuration.md) explains how they combine, and [the system](system.md) explains the terms.
`ssanc fit --help` prints the same list.
"""
_NESTED = {
    "Wherever a key names files": keys.Source,
    "In `scene.talker` and each of `scene.noises`": keys.Emitter,
    "In each entry of a list of `places`": keys.PlaceConfig,
    "In `ears.left` and `ears.right`": keys.EarConfig,
}


def _rows(section: Any, prefix: str = "") -> Iterator[str]:
    for field in dataclasses.fields(section):
        if field.metadata:
            value = getattr(section, field.name)
            is_plain = value not in (None, [], {}) and "Emitter" not in repr(value)
            default = f"`{json.dumps(value).replace(chr(34), '')}`" if is_plain else ""
            meaning = field.metadata["help"].replace("|", r"\|").replace("[", r"\[")
            yield f"| `{prefix}{field.name}` | {default} | {meaning} |"


def page() -> str:
    config = keys.Config()
    tables = {"Top level": _rows(config)}
    for field in dataclasses.fields(config):
        if not field.metadata:
            tables[f"`{field.name}`"] = _rows(getattr(config, field.name), f"{field.name}.")
    tables |= {title: _rows(section()) for title, section in _NESTED.items()}
    head = "| key | default | meaning |\n|---|---|---|"
    return _INTRODUCTION + "".join("\n".join([f"\n## {title}\n", head, *rows, ""]) for title, rows in tables.items())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
