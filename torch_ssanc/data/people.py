"""Whose ear each path is."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from ..support.inputs import Array
from .journal import fact, guess

_FEWEST = 8  # paths from which likeness says something
_TWINS = 0.12  # this and the next are distances, as shares of the usual one between two paths
_STRANGERS = 0.85
_REMEDY = "A held-out ear's wearer may then be in the design. Set paths.people to file, or to a label for each path."


def assign_people(setting: str | list[str] | None, paths: Array, files: tuple[Path, ...]) -> Array:
    """`(J,)` numbers from 0. `files` has each path's file, and is empty for simulated ones."""
    if setting is None:
        people = np.arange(len(paths)) // 2
        how = "taking paths 2p and 2p + 1 as one person's"
    elif isinstance(setting, str):
        if not files:
            raise InputError(f"paths.people is {setting}, but the paths are not read from files")
        owners = [file if setting == "file" else file.parent for file in files]
        people = np.array([list(dict.fromkeys(owners)).index(owner) for owner in owners])
        how = f"one a {setting}"
    elif len(setting) != len(paths):
        raise InputError(f"paths.people has {len(setting)} entries for {len(paths)} paths")
    else:
        people = np.unique(setting, return_inverse=True)[1]
        how = "as paths.people labels them"
    count = people.max() + 1
    fact(f"The paths are from {count} {'person' if count == 1 else 'people'}, {how}.")
    if files and (doubt := _doubt(paths, people, files, paired=setting is None)):
        guess(f"The pairing of paths with people looks wrong: {doubt}. {_REMEDY}")
    return people


def _doubt(paths: Array, people: Array, files: tuple[Path, ...], paired: bool) -> str | None:
    counts = np.unique([str(file) for file in files], return_counts=True)[1]
    if paired and len(counts) > 1 and (counts.max() > 2 or counts.min() != counts.max()):
        return f"the files hold up to {counts.max()} paths each, but each pair counts as another person"
    if paired and len(paths) > 1 and len(paths) % 2:
        return f"{len(paths)} paths do not make pairs"
    others = people[:, None] != people
    if not _FEWEST <= len(paths) <= 2000 or not others.any():
        return None
    gram = paths @ paths.T
    distances = np.sqrt(np.maximum(np.diag(gram)[:, None] + np.diag(gram) - 2 * gram, 0))
    usual = np.median(distances[others])
    if np.median(np.where(others, distances, np.inf).min(-1)) < _TWINS * usual:
        return "most paths have a near twin that counts as another person's"
    if paired and np.median(np.diag(distances, 1)[::2]) > _STRANGERS * usual:
        return "the two paths of a pair are no more alike than any two"
    return None


def check_holdout(held_out: Array, people: Array) -> None:
    split = np.intersect1d(people[held_out], np.delete(people, held_out))
    if len(split):
        rows = ", ".join(map(str, held_out[np.isin(people[held_out], split)]))
        guess(f"paths.holdout splits {len(split)} of the people: paths {rows} are held out, but their wearers are not.")


def folds_by_person(paths: Array, people: Array, count: int, rng: np.random.Generator) -> list[Array]:
    """The indices `paths` in at most `count` groups that share no person; none if there would be only one."""
    shuffled = rng.permutation(np.unique(people[paths]))
    count = min(count, len(shuffled))
    return [paths[np.isin(people[paths], shuffled[fold::count])] for fold in range(count)] if count > 1 else []
