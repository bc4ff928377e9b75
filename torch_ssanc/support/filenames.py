"""From a file, a folder or a pattern to files in natural order."""

import glob
import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

from ..errors import InputError
from .files import FileName

MAX_FILES = 10_000
_NOTES = ("readme", "license", "licence", "notes")


def find_files(source: FileName | Sequence[FileName], suffixes: Collection[str]) -> list[Path]:
    """A list keeps its order; a folder or a pattern is sorted so that `ear2` comes before `ear10`."""
    entries = [source] if isinstance(source, str | os.PathLike) else list(source)
    files = [file for entry in entries for file in _expand(_from_home(Path(entry)), suffixes)]
    if not 0 < len(files) <= MAX_FILES:
        raise InputError(f"{len(files)} files were named; one to {MAX_FILES} can be read at once")
    return files


def _from_home(path: Path) -> Path:
    try:
        return path.expanduser()
    except RuntimeError as error:
        if path.exists():  # a name that merely starts with a tilde
            return path
        raise InputError(f"{path} does not exist: {path.parts[0]} is no user's home; write the path in full") from error


def _expand(path: Path, suffixes: Collection[str]) -> list[Path]:
    # macOS and Windows store an accent differently, so a name typed on one may not match a file from the other.
    forms = [path, *(Path(unicodedata.normalize(form, str(path))) for form in ("NFC", "NFD"))]
    path = next((form for form in forms if form.exists()), path)
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [file for file in path.iterdir() if file.suffix.lower() in suffixes and file.stem.lower() not in _NOTES]
        found = [file for file in found if file.suffix.lower() != ".xlsx"] or found  # beside others, it is a lab's log
        problem = f"the folder {path} holds no file ending in {', '.join(suffixes)}"
    elif glob.has_magic(str(path)):
        found = _matches(path)
        problem = f"no file matches {path}"
    else:
        raise InputError(f"{path} does not exist")
    if not (files := [file for file in found if file.is_file() and not file.name.startswith((".", "~$"))]):
        raise InputError(problem)
    return sorted(files, key=_natural_order)


def _matches(pattern: Path) -> list[Path]:
    root = next(parent for parent in pattern.parents if parent.is_dir())  # its name may hold brackets of its own
    relative = str(pattern.relative_to(root))
    if pattern.suffix[1:].isalnum():
        any_case = "".join(f"[{letter.lower()}{letter.upper()}]" for letter in pattern.suffix[1:])
        relative = f"{relative.removesuffix(pattern.suffix)}.{any_case}"
    return [root / match for match in glob.glob(relative, root_dir=root, recursive=True)]  # noqa: PTH207


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", unicodedata.normalize("NFC", str(path.with_suffix(""))).casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)
