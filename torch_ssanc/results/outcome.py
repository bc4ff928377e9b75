"""What a fit has found, as a caller reads it."""

import copy
from functools import cached_property
from typing import Any, Self

from torch import nn

from ..configuration.keys import Config
from ..errors import InputError
from ..filters import Filter
from ..fitting.modes import Switching
from ..problem import Problem
from ..streaming.program import Program
from .findings import Findings
from .scores import FilterScores
from .tables import TextTable, missing_reasons, parts_table, short_table
from .verdict import words_on

WHOLE = ""  # the key of the findings of a result without parts


class Outcome:
    """The part of a `Result` that needs no files. Plots and reports take it.

    Args:
        findings: By mode or by side; or one, under the key `WHOLE`.
        switching: If the findings are those of modes.
    """

    def __init__(self, config: Config, findings: dict[str, Findings], switching: Switching | None = None) -> None:
        self._config = config
        self._findings = findings
        self._switching = switching

    @cached_property
    def parts(self) -> dict[str, Self]:
        """A result for each mode, or for "left" and "right". Empty for a single design."""
        named = {name: found for name, found in self._findings.items() if name != WHOLE}
        return {name: type(self)(found.config, {WHOLE: found}) for name, found in named.items()}

    @cached_property
    def filters(self) -> dict[str, Filter]:
        """By design, such as "analytic"; with parts, each part's final filter. Training them changes no score."""
        if self.parts:
            return {name: part.control for name, part in self.parts.items()}
        return copy.deepcopy(findings_of(self).filters)

    @cached_property
    def control(self) -> Any:
        """The final filter. With modes it is a `Program`, and with both ears a `ModuleDict` of the two filters."""
        if self._switching is not None:
            return Program(self.filters, through_off=self._switching.through_off)
        return nn.ModuleDict(self.filters) if self.parts else self.filters[findings_of(self).final]

    @property
    def scores(self) -> dict[str, FilterScores]:
        """Under the names of `filters`: `scores["refined"].held_out["nr"]` has a value for each held-out ear."""
        if self.parts:
            return {name: found.scores[found.final] for name, found in self._findings.items()}
        return {name: findings_of(self).scores[name] for name in self.filters}

    @property
    def baselines(self) -> dict[str, FilterScores]:
        """The scores of "off", "plain" and "reference_only", which are designed when first asked for."""
        return dict(findings_of(self).baselines)

    @property
    def problem(self) -> Problem:
        """The data and the settings."""
        return findings_of(self).problem

    @property
    def summary(self) -> str:
        """What a wearer would ask about the final filter, in at most five answers. The verdict begins with it."""
        return self._in_words(details=False)

    @property
    def verdict(self) -> str:
        """The final filter in plain words: the summary, and then a line for each detail."""
        return self._in_words(details=True)

    @property
    def warnings(self) -> list[str]:
        """About the data, the filters, and scores that could not be computed."""
        if self.parts:
            return [f"{self._heading(name)}: {text}" for name, part in self.parts.items() for text in part.warnings]
        found = findings_of(self)
        return [*found.basis.warnings, *words_on(found).advice, *missing_reasons(found.missing)]

    def __repr__(self) -> str:
        return f"<Result with {', '.join(self.filters)}>"

    def _repr_html_(self) -> str:
        return self._table().html()

    def _in_words(self, details: bool) -> str:
        if self.parts:
            paragraphs = [f"{self._heading(name)}\n{part._in_words(details)}" for name, part in self.parts.items()]
            return "\n\n".join(paragraphs if self._switching is None else [*paragraphs, str(self._switching)])
        words = words_on(findings_of(self))
        rest = ["\n    ".join(["In more detail:", *words.details])] if details and words.details else []
        return "\n  ".join(words.summary + rest)

    def _table(self) -> TextTable:
        """Without PESQ and ESTOI, which are slow."""
        for found in self._findings.values():
            found.measure(perceptual=False)
        if self.parts:
            return parts_table(self._findings, perceptual=False)
        return short_table(findings_of(self), perceptual=False)

    def _heading(self, part: str) -> str:
        return f"{part.capitalize()} ear" if self._switching is None else f"Mode {part}"


def findings_of(result: Outcome) -> Findings:
    if not isinstance(result, Outcome):
        raise InputError(f"this needs the Result of fit, got {type(result).__name__}")
    if result.parts:
        choices = " or ".join(f'result.parts["{name}"]' for name in result.parts)
        raise InputError(f"this result has several parts; use {choices}")
    return result._findings[WHOLE]
