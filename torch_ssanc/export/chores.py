"""Spreading a program's slow work over the samples of a tick. The dearest sample sets the clock that a chip needs."""

from collections.abc import Mapping


def spread(chores: Mapping[str, int], samples: int) -> list[list[str]]:
    """The chores of each sample, from their rough costs in instructions. The dearest goes first, to the idlest sample.

    >>> spread({"a": 10, "b": 30, "c": 20}, 2)
    [['b'], ['a', 'c']]
    """
    schedule: list[list[str]] = [[] for _ in range(samples)]
    for chore in sorted(chores, key=lambda name: -chores[name]):
        min(schedule, key=lambda own: sum(chores[name] for name in own)).append(chore)
    return [sorted(own, key=list(chores).index) for own in schedule]
