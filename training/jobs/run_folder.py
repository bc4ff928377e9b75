"""A run's folder. Work is done in `unfinished/` and moved up at the end, so earlier results stay whole until then."""

import itertools
import shutil
from collections.abc import Iterable
from pathlib import Path

from torch_ssanc import InputError
from torch_ssanc.files import write_atomically

_WORK, _RESULTS, _FINGERPRINT = "unfinished", "results", "fingerprint.txt"


def require_new(files: Iterable[Path], overwrite: bool) -> None:
    if not overwrite and (existing := [file for file in files if file.exists()]):
        raise InputError(f"{existing[0]} already exists; choose another --out, or pass --overwrite to replace it")


class RunFolder:
    """Opens `out` for a run, or refuses if that would lose or mix results.

    Args:
        out: The folder, or `None` for the first free one of `runs/<command>`, `runs/<command>-2`, ...
        command: The command's name.
        names: The results that it writes.
        identity: Its `fingerprint`. Unfinished work with the same one is resumed.
        overwrite: Replace results, and discard other unfinished work.

    Attributes:
        work: For checkpoints, which are removed at the end.
        staging: For results, which `publish` moves to `out`.
    """

    def __init__(self, out: Path | None, command: str, names: Iterable[str], identity: str, overwrite: bool) -> None:
        self._identity, names = identity, list(names)
        numbered = (Path("runs", command + (f"-{number}" if number > 1 else "")) for number in itertools.count(1))
        self.out = out or next(
            folder
            for folder in numbered
            if overwrite or not (self._holds_other_work(folder) or any((folder / name).exists() for name in names))
        )
        if self.out.exists() and not self.out.is_dir():
            raise InputError(f"--out must be a folder, but {self.out} is a file")
        require_new((self.out / name for name in names), overwrite)
        self.work = self.out / _WORK
        self.staging = self.work / _RESULTS
        if self._holds_other_work(self.out):
            if not (self.work / _FINGERPRINT).exists():
                raise InputError(f"{self.work} was not made by this program and is in the way; choose another --out")
            if not overwrite:
                raise InputError(
                    f"{self.out} holds an unfinished run with another configuration or other data; "
                    "choose another --out, or pass --overwrite to discard it"
                )
            shutil.rmtree(self.work)
        write_atomically(self.work / _FINGERPRINT, identity)

    def publish(self) -> None:
        """Renames only, which need no free space. The JSON summaries go last, so they mark a complete set."""
        files = [file for file in self.staging.rglob("*") if file.is_file() and file.suffix != ".partial"]
        for file in sorted(files, key=lambda file: file.suffix == ".json"):
            target = self.out / file.relative_to(self.staging)
            target.parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)
        shutil.rmtree(self.work)

    def _holds_other_work(self, folder: Path) -> bool:
        marker = folder / _WORK / _FINGERPRINT
        if marker.exists() and marker.read_text() == self._identity:
            return False
        return any(file.is_file() and file != marker and file.suffix != ".partial" for file in marker.parent.rglob("*"))
