"""One HTML page with its pictures and sounds inside it."""

import base64
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import jinja2

from ..results.tables import TextTable


@dataclass
class Section:
    heading: str
    paragraphs: list[str] = field(default_factory=list)
    table: TextTable | None = None
    png: bytes | None = None
    clips: dict[str, bytes] = field(default_factory=dict)  # WAV files by name
    points: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    folded: bool = False  # closed until it is clicked, together with the sections without a heading that follow it


def folded(sections: Iterable[Section]) -> list[Section]:
    return [replace(each, folded=True) for each in sections]


def render_page(title: str, sections: list[Section], configuration: str) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    groups: list[list[Section]] = []
    for section in sections:
        if section.heading or not groups:
            groups.append([])
        groups[-1].append(section)
    return template.render(title=title, groups=groups, configuration=configuration)
