"""Reading and writing configurations."""

import copy
import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError
from ..support.decoding import read_text
from ..support.files import FileName, expanded, shipped_files
from ..support.messages import blamed_on
from .conversion import NULLS, as_text, as_values, resolve_name, update
from .keys import Config, Source

ConfigSource = FileName | Mapping[str, Any] | Config

_MAX_BYTES = 2**20
_MAX_NODES = 100_000
_ModeChange = tuple[str, dict[str, Any], Path]  # a mode's name, its keys, and the folder that file names start from


def load_config(file: str | Path | None = None, overrides: dict[str, str] | None = None) -> Config:
    """The defaults, then a YAML file or a shipped configuration by name, then flags such as `{"design.mu": "10"}`.

    A flag for mu also unsets the file's `design.sd_target`.
    """
    return _configured(file, {key: _flag_value(key, text) for key, text in (overrides or {}).items()})


def read_config(source: ConfigSource, changes: Mapping[str, Any] | None = None) -> Config:
    """As `load_config`, with Python values. A dict stands for a file in the working folder."""
    if not isinstance(source, str | os.PathLike | Mapping | Config):
        raise InputError(f"a configuration is a name, a file, a dict or a Problem; got {type(source).__name__}")
    if not isinstance(changes, Mapping | None):
        raise InputError(f'changes must be a dict such as {{"design.mu": 3}}, got {type(changes).__name__}')
    flags: dict[str, Any] = {}
    for key, value in as_text(changes or {}).items():
        if key == "design" and isinstance(value, dict):  # so that a mu in it unsets the target too
            flags |= {f"design.{name}": entry for name, entry in value.items()}
        else:
            flags[key] = value
    return _configured(as_text(source), flags)


def _configured(source: str | Path | dict[str, Any] | None, flags: dict[str, Any]) -> Config:
    """`source` and `flags` hold nested text."""
    config = Config()
    mode_changes = []
    if isinstance(source, dict):
        mode_changes = _apply_file(config, source, Path(), flags)
    elif source is not None:
        path = _locate(str(source))
        with blamed_on(str(source)):
            mode_changes = _apply_file(config, _parse(read_text(path, _MAX_BYTES)), path.parent, flags)
    mode_changes += _take_modes(flags, Path())
    update(config, flags, Path())
    given = {name.strip().casefold().replace("-", "_") for name in flags}
    if "design.mu" in given and "design.sd_target" not in given:
        config.design.sd_target = None
    modes: dict[str, Config] = {}
    for name, values, folder in mode_changes:
        update(modes.setdefault(name, copy.deepcopy(config)), values, folder, f"modes.{name}.")
    config.modes = {name: _differences(as_values(mode), as_values(config)) for name, mode in modes.items()}
    return config


def _apply_file(config: Config, values: Any, folder: Path, flags: dict[str, Any]) -> list[_ModeChange]:
    """The root is settled first, since file names start from it. The modes' changes are returned for later."""
    if not isinstance(values, dict):
        raise InputError("it must hold keys and values, such as 'design: {mu: 10}'")
    update(config, {name: value for name, value in values.items() if name.casefold() == "root"}, folder)
    root = resolve_name(str(flags["root"]), Path()) if "root" in flags else config.root
    mode_changes = _take_modes(values, root or folder)
    update(config, values, root or folder)
    config.root = root
    return mode_changes


def mode_configs(config: Config) -> dict[str, Config]:
    """The whole configuration of each mode."""
    configs = {name: copy.deepcopy(dataclasses.replace(config, modes={})) for name in config.modes}
    for name, mode in configs.items():
        update(mode, as_text(config.modes[name]), Path())
    return configs


def _take_modes(values: dict[str, Any], folder: Path) -> list[_ModeChange]:
    """Remove the keys `modes`, `modes.NAME` and `modes.NAME.KEY` from `values`, and return what they say."""
    changes = []
    for key in [key for key in values if key.strip().casefold().partition(".")[0] == "modes"]:
        modes = values.pop(key)
        _, *inner = key.strip().split(".", 2)
        for part in reversed(inner):  # modes.quiet.chip.shapes becomes {"quiet": {"chip.shapes": value}}
            modes = {part: modes}
        for name, own in _section(modes, "modes").items():
            own = _section(own, f"modes.{name}")
            if any(each.casefold().startswith("modes") for each in own):
                raise InputError(f"modes.{name} cannot have modes of its own")
            changes.append((name, own, folder))
    return changes


def _section(value: Any, key: str) -> dict[str, Any]:
    if isinstance(value, str) and value.strip().casefold() in NULLS:
        return {}
    if not isinstance(value, dict):
        raise InputError(f"{key} must be a section with keys, such as {{quiet: {{chip: {{shapes: 4}}}}}} for modes")
    return value


def _differences(changed: dict[str, Any], base: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for name, value in changed.items():
        if value != base.get(name):
            both_sections = isinstance(value, dict) and isinstance(base.get(name), dict) and name != "select"
            found[name] = _differences(value, base[name]) if both_sections else value
    return found


def load_source(files: str, options: dict[str, str]) -> Source:
    """Files and how to read them, from the text of flags."""
    source = Source()
    update(source, {"files": files} | {key: _flag_value(key, text) for key, text in options.items()}, Path())
    return source


def shipped_configs() -> dict[str, Path]:
    return shipped_files(Path(__file__).parents[1], "configs", ".yaml")


def dump_config(config: Config) -> str:
    """YAML with every key and absolute file names, which `load_config` reads back."""
    return yaml.safe_dump(as_values(config), sort_keys=False, allow_unicode=True)


def _locate(name: str) -> Path:
    if (path := expanded(name)).is_file():
        return path.absolute()
    shipped = shipped_configs()
    if name not in shipped:
        raise InputError(f"the configuration {name} is neither a file nor a shipped one ({', '.join(shipped)})")
    return shipped[name]


def _flag_value(key: str, text: str) -> Any:
    if key.endswith("channels") and re.fullmatch(r"\s*-?\d+(\s*[, ]\s*-?\d+)+[\s,]*", text):
        return re.findall(r"-?\d+", text)
    if not text.startswith(("[", "{")) or Path(text[:200]).exists():
        return text
    with blamed_on(f"--{key}"):
        return _parse(text)


def _parse(text: str) -> Any:
    # Tabs and no-break spaces come with pasted text, and YAML allows neither as indentation.
    cleaned = text.replace("\xa0", " ").expandtabs(4)
    try:
        documents = [_text_of(node, [_MAX_NODES]) for node in yaml.compose_all(cleaned, Loader=yaml.BaseLoader)]
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = " ".join(str(getattr(error, "problem", None) or error).split())
        advice = "; put Windows file names in single quotes" if "escape" in str(error) else ""
        if "\t" in text:
            advice += "; indent with spaces, not tabs"
        raise InputError(f"not valid YAML{f' at line {mark.line + 1}' if mark else ''}: {problem}{advice}") from error
    except RecursionError as error:
        raise InputError("the YAML is nested too deeply, or refers to itself") from error
    documents = [document for document in documents if document != ""]
    if len(documents) > 1:
        raise InputError("it holds several YAML documents; keep one")
    return documents[0] if documents else ""


def _text_of(node: yaml.Node, budget: list[int]) -> Any:
    """Dicts, lists and strings. A repeated key is refused, since YAML would drop the first without a word."""
    budget[0] -= 1
    if budget[0] < 0:
        raise InputError(f"it expands to more than {_MAX_NODES} values")
    if isinstance(node, yaml.SequenceNode):
        return [_text_of(entry, budget) for entry in node.value]
    if not isinstance(node, yaml.MappingNode):
        return node.value
    values: dict[str, Any] = {}
    for key, value in node.value:
        if (name := str(_text_of(key, budget))) in values:
            raise InputError(f"line {key.start_mark.line + 1} repeats the key {name}")
        values[name] = _text_of(value, budget)
    return values.pop("<<") | values if isinstance(values.get("<<"), dict) else values
