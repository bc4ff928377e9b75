"""From the text of YAML and flags to the configuration's types.

Scalars arrive as strings and are read as the type that their key declares. YAML's own guesses are not used: they
make `1e-3` a string, `010` eight and a channel named `no` false.
"""

import dataclasses
import difflib
import math
import os
import re
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from ..errors import InputError
from ..support.files import expanded
from .keys import Source

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
NULLS = ("", "~", "null", "none")
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", Path: "a file name"}


class _MismatchError(Exception):
    """The value is not of this type; another member of a union may still take it."""


def as_values(value: Any) -> Any:
    """Dicts, lists and plain scalars, from dataclasses, tuples, file names, arrays and tensors."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {as_values(name): as_values(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_values(entry) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def as_text(value: Any) -> Any:
    """Python values as the nested text that `update` takes.

    >>> as_text({"holdout": (0, 1), "mu": 1e-3, "guard": None})
    {'holdout': ['0', '1'], 'mu': '0.001', 'guard': 'None'}
    """
    value = as_values(value)
    if isinstance(value, dict):
        return {str(name): as_text(entry) for name, entry in value.items()}
    return [as_text(entry) for entry in value] if isinstance(value, list) else str(value)


def update(section: Any, values: dict[str, Any], folder: Path, prefix: str = "") -> None:
    """Set a dataclass's fields from nested text. File names are taken relative to `folder`."""
    fields = {field.name: field for field in dataclasses.fields(section)}
    for name, value in values.items():
        known = name.strip().casefold().replace("-", "_")
        if "." in known and known.partition(".")[0] in fields:
            known, _, inner = known.partition(".")
            value = {inner: value}
        if known not in fields:
            close = difflib.get_close_matches(known, fields, 1)
            hint = f"did you mean {prefix}{close[0]}?" if close else f"the keys here are {', '.join(fields)}"
            raise InputError(f"unknown key {prefix}{name}; {hint}")
        field = fields[known]
        key = prefix + known
        try:
            converted = _convert(field.type, value, getattr(section, known), folder, key)
        except _MismatchError:
            comma = isinstance(value, str) and re.fullmatch(r"-?\d+,\d+", value)
            advice = "; write decimals with a point, and no thousands separator" if comma else ""
            if "," in value and "list" in str(field.type):
                advice = '; write a list in brackets, such as "[1, 10]"'
            raise InputError(f"{key} must be {_describe(field.type)}, got {repr(value)[:80]}{advice}") from None
        _check_range(key, converted, field.metadata.get("low"), field.metadata.get("high"))
        setattr(section, known, converted)


def _convert(kind: Any, value: Any, current: Any, folder: Path, key: str) -> Any:
    origin = typing.get_origin(kind)
    members = typing.get_args(kind)
    null = isinstance(value, str) and value.strip().casefold() in NULLS
    if origin in (typing.Union, types.UnionType):
        if null and type(None) in members:
            return None
        for member in members:
            try:
                return _convert(member, value, current, folder, key)
            except _MismatchError:
                continue
    elif origin is list:
        entries = value if isinstance(value, list) else [] if null else [value]
        if isinstance(value, str) and not null and typing.get_origin(members[0]) is Literal:
            entries = value.split(",")
        return [_convert(members[0], entry, None, folder, f"{key}[{index}]") for index, entry in enumerate(entries)]
    elif origin is dict:
        if isinstance(value, dict):
            return {
                _convert(members[0], name, None, folder, key): _convert(members[1], entry, None, folder, key)
                for name, entry in value.items()
            }
    elif isinstance(kind, type) and dataclasses.is_dataclass(kind):
        section = current if isinstance(current, kind) else kind()
        if not null and not isinstance(value, dict):
            if not issubclass(kind, Source):
                raise _MismatchError
            value = {"files": value}
        update(section, {} if null else value, folder, f"{key}.")
        return section
    elif kind is Path and isinstance(value, list) and ".files" in key:
        raise InputError(f"{key.partition('.files')[0]} names files; for data that is given as arrays, make a Problem")
    elif isinstance(value, str):
        return _scalar(kind, value.strip(), folder)
    raise _MismatchError


def _scalar(kind: Any, text: str, folder: Path) -> Any:
    if typing.get_origin(kind) is Literal and text.casefold() in typing.get_args(kind):
        return text.casefold()
    if kind is str:
        return text
    if kind is Path and text:
        return resolve_name(text, folder)
    if kind is bool and text.casefold() in _BOOLEANS:
        return _BOOLEANS[text.casefold()]
    if kind in (int, float):
        try:
            number = float(text.replace("\u2212", "-"))
        except ValueError:
            raise _MismatchError from None
        if math.isfinite(number) and (kind is float or number.is_integer()):
            return kind(number)
    raise _MismatchError


def resolve_name(name: str, folder: Path) -> Path:
    """An absolute path. Backslashes, as typed on Windows, separate folders unless a file really has them."""
    path = (folder / expanded(name)).absolute()
    return path if path.exists() else (folder / expanded(name.replace("\\", "/"))).absolute()


def _check_range(key: str, value: Any, low: float | None, high: float | None) -> None:
    for number in value if isinstance(value, list) else [value]:
        if isinstance(number, int | float):
            if low is not None and number < low:
                raise InputError(f"{key} must be at least {low:g}, got {number:g}")
            if high is not None and number > high:
                raise InputError(f"{key} must be at most {high:g}, got {number:g}")


def _describe(kind: Any) -> str:
    origin = typing.get_origin(kind)
    members = typing.get_args(kind)
    if origin is Literal:
        return members[0] if len(members) == 1 else f"one of {', '.join(members)}"
    if kind == list[list[float]]:
        return "a list of points, such as [[100, 1], [1000, 0.5]]"
    if origin is list:
        return f"a list (each {_describe(members[0])})"
    if origin is dict:
        return "axes with their indices, such as {1: 2}"
    if origin is not None:
        return " or ".join(_describe(member) for member in members if member is not type(None))
    return _KINDS.get(kind, "a section with keys")
