"""A run's folder. Work is done in `unfinished/` and moved up at the end, so earlier results stay whole until then."""

import errno
import itertools
import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from torch_ssanc import InputError
from torch_ssanc.streaming.program import MODES_FOLDER, PROGRAM_FILE, require_mode_name
from torch_ssanc.support.files import write_atomically

from ..reports.terminal import warn

_WORK, _RESULTS, _FINGERPRINT, _PUBLISHING, _LOCK = "unfinished", "results", "fingerprint.txt", "publishing", ".lock"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)
_FILTERS = [f"{name}.safetensors" for name in ("analytic", "stabilized", "refined", "biquads", "adaptive")]
_OF_A_SIDE = ["metrics.json", *_FILTERS, "report.html", "training.csv", "attenuation.csv"]
_FIGURES = ["paper_ideal", "paper_closed", "designs_seen", "designs_unseen", "tradeoff", "unstable", "spectra"]
# All that any run may write, since an earlier one may have been another command or for other ears.
_NAMES = [
    *(f"{side}/{name}" for side in (".", "left", "right") for name in _OF_A_SIDE),
    *("summary.json", "scenarios.csv", "config.yaml", PROGRAM_FILE),
    *(f"figures/{ear}_{name}.{kind}" for ear in ("left", "right") for name in _FIGURES for kind in ("png", "pdf")),
]


def require_new(files: Iterable[Path], overwrite: bool) -> None:
    if not overwrite and (existing := [file for file in files if file.exists()]):
        raise InputError(f"{existing[0]} already exists; choose another --out, or pass --overwrite to replace it")


def numbered(stem: str, suffix: str = "") -> Iterator[Path]:
    """`runs/stem`, `runs/stem-2`, and so on."""
    yield Path("runs", f"{stem}{suffix}")
    for number in itertools.count(2):
        yield Path("runs", f"{stem}-{number}{suffix}")


@contextmanager
def open_run(out: Path | None, command: str, identity: str, overwrite: bool) -> Iterator["RunFolder"]:
    """Lock a folder for a run, or refuse if that would lose or mix results.

    Args:
        out: The folder, or `None` for the first free one of `runs/<command>`, `runs/<command>-2`, ...
        command: The command's name.
        identity: Its `fingerprint`. Unfinished work with the same one is resumed.
        overwrite: Replace results, and discard other unfinished work.
    """
    for candidate in [out] if out else numbered(command):
        with ExitStack() as stack:
            try:
                stack.enter_context(_locked(candidate))
                folder = RunFolder(candidate, identity, overwrite)
            except InputError:
                if out or overwrite:
                    raise
                continue
            yield folder
            return


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system drops the lock when its process dies, so a killed run blocks nothing."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out must be a folder, but {folder} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another run is writing to {folder}; wait for it, or choose another --out") from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        warn(f"The file system of {folder} has no locks, so nothing stops a second run from writing there too.")
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes it on release
            (folder / _LOCK).unlink()
        lock.release()


def _earlier_modes(folder: Path) -> list[str]:
    """Only those that an earlier run wrote, so that a user's own files in the same folder stay."""
    try:
        return [require_mode_name(name) for name in json.loads((folder / PROGRAM_FILE).read_text())["modes"]]
    except (OSError, ValueError, KeyError, TypeError):
        return []


class RunFolder:
    """A locked folder, as `open_run` gives it.

    Attributes:
        work: For checkpoints, which are removed at the end.
        staging: For results, which `publish` moves to `out`.
    """

    def __init__(self, out: Path, identity: str, overwrite: bool) -> None:
        self.out, self.work, self.staging = out, out / _WORK, out / _WORK / _RESULTS
        marker = self.work / _FINGERPRINT
        resumed = marker.exists() and marker.read_text() == identity
        if not (resumed and (self.work / _PUBLISHING).exists()):
            require_new((out / name for name in _NAMES), overwrite)
        others = (
            file for file in self.work.rglob("*") if file.is_file() and file != marker and file.suffix != ".partial"
        )
        if not resumed and any(others):
            if not marker.exists():
                raise InputError(f"{self.work} was not made by this program and is in the way; choose another --out")
            if not overwrite:
                raise InputError(
                    f"{out} holds an unfinished run with another configuration or other data; "
                    "choose another --out, or pass --overwrite to discard it"
                )
            self._clear()
        write_atomically(marker, identity)

    def publish(self) -> None:
        """All earlier results go before the first new one comes, so that a kill cannot leave a mix.

        The JSON summaries go first and come last, so they mark a complete set.
        """
        write_atomically(self.work / _PUBLISHING, "")
        modes = [f"{MODES_FOLDER}/{name}.safetensors" for name in _earlier_modes(self.out)]
        for name in sorted([*modes, *_NAMES], key=lambda name: not name.endswith(".json")):
            if (earlier := self.out / name).is_file():
                earlier.unlink()
                with suppress(OSError):
                    earlier.parent.rmdir()  # only if that leaves it empty
        files = [file for file in self.staging.rglob("*") if file.is_file() and file.suffix != ".partial"]
        for file in sorted(files, key=lambda file: file.suffix == ".json"):
            target = self.out / file.relative_to(self.staging)
            target.parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)
        self._clear()

    def _clear(self) -> None:
        """The fingerprint goes last: without it, what a kill left would look like someone else's files."""
        for entry in sorted(
            self.work.iterdir(), key=lambda entry: (entry.name == _FINGERPRINT, entry.name == _PUBLISHING)
        ):
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        self.work.rmdir()
