"""The `ssanc` command. The work is imported only after parsing, so that `--help` answers at once."""

import argparse
import ctypes
import dataclasses
import gc
import importlib
import platform
import re
import signal
import sys
import textwrap
import threading
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_ssanc.configuration.keys import Config, Source

_COMMANDS = {  # each one's module, and its summary
    "inspect": ("inspect", "show what is understood of a file or a configuration, with a plot"),
    "fit": ("fit", "design, refine and compare control filters"),
    "study": ("fit", "sweep mu over matched, mismatched and robust designs"),
    "evaluate": ("saved_filter", "score a saved filter on the configured ears"),
    "simulate": ("simulate", "run a saved filter sample by sample on one ear, and write the audio"),
    "personalize": ("saved_filter", "adapt a saved filter to one wearer, from a probe signal"),
    "export": ("export", "write a saved filter for a device or another tool"),
}
_MALLOC_OPTIONS = {"M_TRIM_THRESHOLD": -1, "M_TOP_PAD": -2, "M_MMAP_THRESHOLD": -3}
_OUT_OF_MEMORY = re.compile(
    r"out of memory|not enough memory|can't allocate memory|bad_alloc|MemoryError", re.IGNORECASE
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        hint = "; put a pattern or a list in quotes" if message.startswith("unrecognized") else ""
        self.exit(2, f"error: {message}{hint}; see {self.prog} --help\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    words, overrides = _split_overrides(parser, sys.argv[1:] if argv is None else argv)
    arguments = parser.parse_args(words)
    handles_signals = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if handles_signals else None
    try:
        return _run(arguments, overrides)
    except KeyboardInterrupt:
        advice = " Run the same command again to resume." if arguments.command in ("fit", "study") else ""
        print(f"Interrupted.{advice}", file=sys.stderr)
        return 130
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


def _run(arguments: argparse.Namespace, overrides: dict[str, str]) -> int:
    owns_process = "torch" not in sys.modules
    from torch_ssanc import InputError
    from torch_ssanc.configuration.loading import load_config, shipped_configs
    from torch_ssanc.support.terminal import printing

    if owns_process:
        _tune_process()
    try:
        arguments.flags = overrides
        if "filter" in arguments and not arguments.config and Path(arguments.filter, "config.yaml").is_file():
            arguments.config = Path(arguments.filter, "config.yaml")  # a run's folder brings its own
        if arguments.command == "inspect" and _is_configuration(arguments.file or "", shipped_configs()):
            arguments.config = arguments.file
            arguments.file = None
        with printing():
            _dispatch(arguments, load_config(arguments.config or shipped_configs()["default"], overrides))
    except (InputError, OSError) as error:
        message = str(error)
    except Exception as error:
        if not _is_out_of_memory(error):
            raise
        message = "out of memory; use shorter audio, filters or paths, fewer paths, or fewer workers"
    else:
        return 0
    print("error:", " ".join(message.splitlines()), file=sys.stderr)
    return 1


def _tune_process() -> None:
    """Once the library is imported. These settings hold for the whole process, so the library leaves them alone."""
    gc.freeze()  # the garbage collector need never visit the imports' objects again
    if platform.libc_ver()[0] == "glibc":  # have it reuse freed arrays, and not fetch fresh pages for each
        for option in _MALLOC_OPTIONS.values():
            ctypes.CDLL(None).mallopt(option, 2**28)


def _is_out_of_memory(error: Exception) -> bool:
    """torch has no one type for it, and a spawned process hands on only its text."""
    return isinstance(error, MemoryError) or bool(_OUT_OF_MEMORY.search(str(error)))


def _is_configuration(name: str, shipped: Collection[str]) -> bool:
    return name.lower().endswith((".yaml", ".yml")) or (name in shipped and not Path(name).exists())


def _dispatch(arguments: argparse.Namespace, config: Config) -> None:
    """Each command is the function of its name, in the module that `_COMMANDS` gives."""
    module = importlib.import_module(f".commands.{_COMMANDS[arguments.command][0]}", __package__)
    getattr(module, arguments.command)(arguments, config)


def _split_overrides(parser: argparse.ArgumentParser, argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Take out the configuration's keys, which nest to any depth and may have values that start with a dash."""
    sections = {field.name for field in dataclasses.fields(Config)}
    words = []
    overrides = {}
    remaining = iter(argv)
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
    for name, (_, summary) in _COMMANDS.items():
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
        if name not in ("fit", "study", "inspect"):
            add("filter", help="a .safetensors file, a run's folder, or a shipped filter such as conversation")
        add(
            "--config",
            metavar="FILE",
            help="a YAML file, or a shipped one such as conversation, plain or quick; by default simulated data",
        )
        add("--overwrite", action="store_true", help="replace earlier results")
    for name in ("fit", "study"):
        command[name].add_argument(
            "--out", type=Path, metavar="DIR", help=f"folder for results; by default runs/{name}"
        )
    for name in ("fit", "evaluate"):
        command[name].add_argument(
            "--full-table", action="store_true", help="print every score, and the verdict's details"
        )
    command["evaluate"].add_argument("--out", type=Path, metavar="FILE", help="also write the scores as JSON")

    add = command["inspect"].add_argument
    add("file", nargs="?", help="responses or audio (a file, folder or pattern), a filter, or a configuration")
    add("--out", type=Path, metavar="FILE", help="the plot, .png or .pdf; by default runs/inspect.png")
    for field in (field for field in dataclasses.fields(Source) if field.name != "files"):
        names = dict.fromkeys([f"--{field.name.replace('_', '-')}", f"--{field.name}"])
        add(
            *names,
            help=field.metadata["help"],
            nargs="?" if field.type is bool else None,
            const="true" if field.type is bool else None,
        )

    add = command["simulate"].add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="WAV: the ear with control, without, the loudspeaker")
    add("--path", type=int, default=0, metavar="INDEX", help="which configured path is the true ear; by default 0")
    add("--switch", type=float, nargs=2, metavar=("SECONDS", "INDEX"), help="change to another path midway")
    add("--feedback", type=Path, metavar="FILE", help="true paths from the loudspeaker to the outer microphones")
    add("--feedback-model", type=Path, metavar="FILE", help="what the device subtracts for them")
    add("--limit", type=float, help="clip the loudspeaker signal at this amplitude")
    add("--adapt", choices=("redesign", "fxnlms"), help="adapt to the scene while running")

    add("--mode", metavar="NAME", help="of a program: the mode to start in; by default the first")
    add("--switch-mode", nargs=2, action="append", metavar=("SECONDS", "NAME"), help="change the mode; may be repeated")
    add("--music", type=Path, metavar="FILE", help="play this at its own level; the scene then peaks at -20 dB")
    add("--path-gain", type=float, nargs=2, metavar=("SECONDS", "DB"), help="a fault: the path gets louder midway")
    add("--wind", type=float, nargs=2, metavar=("SECONDS", "DB"), help="simulated wind from then on, such as 2 -30")
    add("--own-voice", nargs="?", const="", metavar="FILE", help="the wearer talks; by default with a built-in voice")
    for name in ("simulate", "export"):
        add = command[name].add_argument
        add(
            "--protect",
            action="store_true",
            help="hold the loudspeaker under a ceiling, and guard against howls and wind",
        )
        add("--ceiling", type=float, metavar="DB", help="of full scale; by default -1. It implies --protect")

    add = command["personalize"].add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="the new .safetensors file")
    add("--probe", type=Path, required=True, metavar="FILE", help="the noise that the loudspeaker played")
    add("--response", type=Path, required=True, metavar="FILE", help="the inner microphone meanwhile")

    add = command["export"].add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="ending in .c, .h, .mat, .npz, .csv, .wav or .pt2")
    add("--bits", type=int, help="fixed point of this width in C; by default float")
    add("--format", choices=("cmsis-f32", "cmsis-q31", "openearable"), help="coefficient tables for these, in a .h")
    add("--level", type=float, default=-20.0, metavar="DB", help="input level that must not overflow; by default -20")
    add(
        "--device-latency",
        nargs="+",
        metavar="SAMPLES",
        help="how much of the latency the hardware takes: all, or the filter's samples on the outer and inner channels",
    )
    add("--microphone-gain", type=float, metavar="DB", help="for openearable: the firmware's; by default 12")
    add("--allow-unstable", action="store_true", help="export even a filter that is known to howl")
    return parser


def _key_help(section: Any, command: str, prefix: str = "") -> Iterator[str]:
    for field in dataclasses.fields(section):
        value = getattr(section, field.name)
        name = prefix + field.name
        if not field.metadata:
            if name != "study" or command == "study":
                yield from _key_help(value, command, f"{name}.")
            continue
        default = "" if value in (None, [], {}) or "Emitter" in repr(value) else f" (default: {value})".replace("'", "")
        text = f"  --{name:<24} {field.metadata['help']}{default}"
        yield textwrap.fill(text, 110, subsequent_indent=" " * 29)
