"""One HTML page with its pictures and sounds inside it."""

import base64
from dataclasses import dataclass, field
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


def render_page(title: str, sections: list[Section], configuration: str) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    return template.render(title=title, sections=sections, configuration=configuration)
