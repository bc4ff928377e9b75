"""Tables in the docs. Each stands between the comments `<!-- table: NAME -->` and `<!-- end -->`."""

import re
from collections.abc import Iterable
from pathlib import Path

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "docs" / "results.md"


def print_table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """Print each row as it is measured, and return the whole table."""
    headings = list(headings)
    lines = [f"| {' | '.join(headings)} |", f"|{'---|' * len(headings)}"]
    print("", *lines, sep="\n")
    for row in rows:
        lines.append(f"| {' | '.join(row)} |")
        print(lines[-1], flush=True)
    return "\n".join(lines)


def write_table(name: str, headings: Iterable[str], rows: Iterable[Iterable[str]], page: Path = RESULTS) -> None:
    """Print it, and put it in the page once it is complete."""
    _place(name, page.read_text(encoding="utf-8"))  # a wrong name fails before the measuring
    table = print_table(headings, rows)
    text = page.read_text(encoding="utf-8")
    start, end = _place(name, text).span(1)
    page.write_text(f"{text[:start]}\n{table}\n\n{text[end:]}", encoding="utf-8")


def read_table(name: str, page: Path = RESULTS) -> list[list[str]]:
    """Its headings, then its rows."""
    headings, _, *rows = _place(name, page.read_text(encoding="utf-8"))[1].strip().splitlines()
    return [[cell.strip() for cell in line[1:-1].split("|")] for line in (headings, *rows)]


def side_by_side(columns: list[dict[str, str]]) -> list[list[str]]:
    """A row for each label of the last column, which must have them all."""
    assert all(column.keys() <= columns[-1].keys() for column in columns)
    return [[label, *(column.get(label, "") for column in columns)] for label in columns[-1]]


def _place(name: str, text: str) -> re.Match[str]:
    if (found := re.search(rf"<!-- table: {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)) is None:
        raise LookupError(f"the page has no table named {name}")
    return found
