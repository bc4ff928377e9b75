"""The text of a C file: its names, comment, macros and tables."""

import hashlib
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from ..filters.base import Filter
from ..support.inputs import Array

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
    undefined=jinja2.StrictUndefined,
)
_WIDTH = 100


class Table(NamedTuple):
    kind: str  # the C type
    name: str
    sizes: Sequence[str | int]  # macros, without the prefix, or numbers
    values: Array


@dataclass
class Source:
    """What a C file is made from."""

    notes: list[str]  # the sentences of its opening comment
    macros: dict[str, int]  # named without the prefix
    tables: list[Table]
    template: str = "tables.jinja"
    context: dict[str, Any] = field(default_factory=dict)  # the template's other variables


def c_type(bits: int | None) -> str:
    return "float" if bits is None else f"int{max(8, 1 << (bits - 1).bit_length())}_t"


def c_prefix(name: str) -> str:
    """A file's name reduced to what C allows. A digest stands in for characters of other scripts.

    >>> c_prefix("Léft ear"), c_prefix("2")
    ('left_ear', 'ssanc_2')
    """
    spelled = unicodedata.normalize("NFKD", name)
    prefix = re.sub(r"[^a-z0-9]+", "_", spelled.encode("ascii", "ignore").decode().lower()).strip("_")
    prefix = prefix if prefix[:1].isalpha() else f"ssanc_{prefix}".rstrip("_")
    if all(map(_is_latin, spelled)):
        return prefix
    return f"{prefix}_{hashlib.sha256(spelled.encode(errors='surrogatepass')).hexdigest()[:8]}"


def c_file(control: Filter, name: str, source: Source) -> bytes:
    """All identifiers start with `c_prefix(name)`, so that two ears can be included together."""
    prefix = c_prefix(name)
    settings = {key.upper(): getattr(control, key) for key in ("channels", "sample_rate", "latency_ff", "latency_fb")}
    text = _TEMPLATES.get_template(source.template).render(
        p=prefix,
        P=prefix.upper(),
        notes=[textwrap.fill(note, 120, initial_indent=" * ", subsequent_indent=" *   ") for note in source.notes],
        macros=settings | source.macros,
        tables=[_definition(table, prefix) for table in source.tables],
        **source.context,
    )
    return text.encode()


def c_float(value: float) -> str:
    return f"{value:.8e}f"


def c_word(value: int) -> str:
    return f"0x{value % 2**32:08X}"


def _is_latin(character: str) -> bool:
    accent_or_punctuation = unicodedata.category(character)[0] in "MPZ"
    return character.isascii() or accent_or_punctuation or unicodedata.name(character, "").startswith("LATIN")


def _definition(table: Table, prefix: str) -> str:
    sizes = "".join(f"[{prefix.upper()}_{size}]" if isinstance(size, str) else f"[{size}]" for size in table.sizes)
    return f"static const {table.kind} {prefix}_{table.name}{sizes} = {_initialiser(table.values, table.kind)};"


def _initialiser(values: Array, kind: str) -> str:
    if values.ndim > 1:
        return "{\n" + textwrap.indent(",\n".join(_initialiser(row, kind) for row in values), "  ") + "\n}"
    spell: Any = {"float": c_float, "uint32_t": c_word}.get(kind, str)
    numbers = ", ".join(map(spell, values.tolist()))
    return textwrap.fill(f"{{{numbers}}}", _WIDTH, subsequent_indent=" ", break_on_hyphens=False)
