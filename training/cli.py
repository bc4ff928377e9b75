"""The `ssanc` command. The work is imported only after parsing, so that `--help` answers at once."""

import argparse
import dataclasses
import signal
import sys
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .configuration.keys import Config

_SUMMARIES = {
    "fit": "design, refine and compare control filters",
    "study": "sweep mu over matched, mismatched and robust designs",
    "evaluate": "score a saved filter on the configured ears",
    "simulate": "run a saved filter sample by sample on one ear, and write the audio",
    "personalize": "adapt a saved filter to one wearer, from a probe signal",
    "export": "write a saved filter for a device or another tool",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        hint = "; put a pattern or a list in quotes" * message.startswith("unrecognized")
        self.exit(2, f"error: {message}{hint}; see {self.prog} --help\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    words, overrides = _split_overrides(parser, sys.argv[1:] if argv is None else argv)
    arguments = parser.parse_args(words)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _run(arguments, overrides)
    except KeyboardInterrupt:
        resumable = arguments.command in ("fit", "study")
        print("Interrupted." + " Run the same command again to resume." * resumable, file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)


def _run(arguments: argparse.Namespace, overrides: dict[str, str]) -> int:
    from torch_ssanc import InputError

    from .loading import load_config, shipped_configs

    try:
        arguments.flags = overrides
        _dispatch(arguments, load_config(arguments.config or shipped_configs()["default"], overrides))
    except (InputError, OSError, MemoryError) as error:
        print("error:", " ".join(str(error).splitlines()) or "out of memory", file=sys.stderr)
        return 1
    return 0


def _dispatch(arguments: argparse.Namespace, config: Config) -> None:
    if arguments.command == "fit":
        from .jobs.fit import fit

        fit(config, arguments.out, arguments.overwrite)
    elif arguments.command == "study":
        from .jobs.study.run import study

        study(config, arguments.out, arguments.overwrite)
    else:
        from .jobs import saved_filter

        getattr(saved_filter, arguments.command)(arguments, config)


def _split_overrides(parser: argparse.ArgumentParser, argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Take out the configuration's keys, which nest to any depth and may have values that start with a dash."""
    sections = {field.name for field in dataclasses.fields(Config)}
    words, overrides, remaining = [], {}, iter(argv)
    for word in remaining:
        name, equals, value = word.removeprefix("--").partition("=")
        if not word.startswith("--") or not ("." in name or name in sections):
            words.append(word)
        elif equals or not (value := next(remaining, "--")).startswith("--"):
            overrides[name] = value
        else:
            parser.error(f"--{name} needs a value")
    return words, overrides


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ssanc", description="Robust, spatially selective active noise control for hearables.")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    command = {}
    for name, summary in _SUMMARIES.items():
        keys = "\n".join(_key_help(Config(), name)) if name in ("fit", "study") else "  see ssanc fit --help"
        command[name] = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}.",
            epilog=f"configuration keys, as flags or in the YAML file:\n{keys}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        add = command[name].add_argument
        if name not in ("fit", "study"):
            add("filter", help="a .safetensors file, or a shipped filter such as default-refined")
        add(
            "--config",
            metavar="FILE",
            help="YAML file, or quick, plain, chip, paper or pandar; by default simulated data and an sd_target of -8",
        )
        add("--overwrite", action="store_true", help="replace earlier results")
    for name in ("fit", "study"):
        command[name].add_argument(
            "--out", type=Path, metavar="DIR", help=f"folder for results; by default runs/{name}"
        )
    command["evaluate"].add_argument("--out", type=Path, metavar="FILE", help="also write the scores as JSON")

    add = command["simulate"].add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="WAV: the ear with control, without, the loudspeaker")
    add("--path", type=int, default=0, metavar="INDEX", help="which configured path is the true ear; by default 0")
    add("--switch", type=float, nargs=2, metavar=("SECONDS", "INDEX"), help="change to another path midway")
    add("--feedback", type=Path, metavar="FILE", help="true paths from the loudspeaker to the outer microphones")
    add("--feedback-model", type=Path, metavar="FILE", help="what the device subtracts for them")
    add("--limit", type=float, help="clip the loudspeaker signal at this amplitude")
    add("--adapt", choices=("redesign", "fxnlms"), help="adapt to the scene while running")

    add = command["personalize"].add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="the new .safetensors file")
    add("--probe", type=Path, required=True, metavar="FILE", help="the noise that the loudspeaker played")
    add("--response", type=Path, required=True, metavar="FILE", help="the inner microphone meanwhile")

    add = command["export"].add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="ending in .c, .h, .mat, .npz, .csv, .wav or .pt2")
    add("--bits", type=int, help="fixed point of this width in C; by default float")
    add("--format", choices=("cmsis-f32", "cmsis-q31", "openearable"), help="coefficient tables for these, in a .h")
    add("--level", type=float, default=-20.0, metavar="DB", help="input level that must not overflow; by default -20")
    add("--allow-unstable", action="store_true", help="export even a filter that is known to howl")
    return parser


def _key_help(section: Any, command: str, prefix: str = "") -> Iterator[str]:
    for field in dataclasses.fields(section):
        value, name = getattr(section, field.name), prefix + field.name
        if not field.metadata:
            if name != "study" or command == "study":
                yield from _key_help(value, command, f"{name}.")
            continue
        default = "" if value in (None, []) or "Emitter" in repr(value) else f" (default: {value})".replace("'", "")
        text = f"  --{name:<24} {field.metadata['help']}{default}"
        yield textwrap.fill(text, 110, subsequent_indent=" " * 29)
