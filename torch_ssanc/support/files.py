"""Writing files safely, and finding those that ship."""

import hashlib
import io
import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch

from ..errors import InputError

FileName: TypeAlias = str | os.PathLike[str]


def write_atomically(file: FileName, content: bytes | str) -> None:
    """Replace `file` by `content` (text as UTF-8) in one step, so that a kill or a full disk leaves no half of it.

    Its folder is created if need be.
    """
    target = Path(file)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as stream:
            stream.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        partial.unlink(missing_ok=True)


def save_checkpoint(state: Any, file: FileName) -> None:
    buffer = io.BytesIO()
    torch.save(state, buffer)
    write_atomically(file, buffer.getvalue())


def digest(values: Iterable[Any]) -> str:
    """Tells whether unfinished work is of the same problem. Numbers are rounded, since threads change the last bits."""
    hashed = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            hashed.update(value.astype("<f4").tobytes())
        else:
            hashed.update((f"{value:.7g}" if isinstance(value, float) else repr(value)).encode())
    return hashed.hexdigest()


def expanded(file: FileName) -> Path:
    """With a leading `~` as the home folder. One that names no user stays, since a file may be called that."""
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"a file or a folder must be named by text or a Path, got {type(file).__name__}")
    return Path(os.path.expanduser(file))  # noqa: PTH111


def shipped_files(package: Path, folder: str, suffix: str) -> dict[str, Path]:
    """Files by their stems. A wheel holds `folder` inside the package, a checkout beside it."""
    found = package / folder if (package / folder).is_dir() else package.parent / folder
    return {path.stem: path for path in sorted(found.glob(f"*{suffix}"))}
