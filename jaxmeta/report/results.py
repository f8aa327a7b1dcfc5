"""A fit with all that was asked of it, each computed once however many outputs show it."""

from functools import cached_property
from typing import Any

from jaxmeta.analysis import display
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.layout import other_fit
from jaxmeta.analysis.summary import Summary, summarise, summary_blocks
from jaxmeta.data.messages import option
from jaxmeta.errors import InputError
from jaxmeta.report.further import FURTHER, Finding, Wanted


def _is_given(value: Any) -> bool:
    return value is not None and value is not False


def asked_for(wanted: Wanted) -> list[str]:
    """The names of the further analyses. An option without its analysis is an error."""
    names = [name for name in FURTHER if _is_given(getattr(wanted, name))]
    for stray in {f.option for f in FURTHER.values()} - {FURTHER[name].option for name in names}:
        if stray and _is_given(getattr(wanted, stray)):
            users = [option(name) for name in FURTHER if FURTHER[name].option == stray]
            raise InputError(f"{option(stray)} is for {' or '.join(users)}. Give that too.")
    return names


class Results:
    def __init__(self, fit: Analysis, choices: Choices, wanted: Wanted) -> None:
        self.fit, self.choices, self.wanted = fit, choices, wanted
        self.asked = asked_for(wanted)
        self._findings: dict[str, Finding] = {}

    @cached_property
    def summary(self) -> Summary:
        return summarise(self.fit, self.choices, self.wanted.component_limits)

    @property
    def mixes_fits(self) -> bool:
        """Whether the statistic rests on another fit than the user's."""
        return bool(other_fit(self.fit, self.choices.statistic))

    def finding(self, name: str, **options: Any) -> Finding:
        """`options` replace fields of `wanted`, unless the analysis has been run."""
        if name not in self._findings:
            wanted = self.wanted._replace(**options)
            self._findings[name] = FURTHER[name].run(self.fit, wanted, self.choices)
        return self._findings[name]

    def result(self, name: str) -> Any:
        """None unless that analysis was asked for."""
        return self.finding(name).result if name in self.asked else None

    def to_dict(self) -> dict[str, Any]:
        further = {FURTHER[name].key: self.finding(name).data for name in self.asked}
        return self.summary.to_dict() | further

    def blocks(self, names: list[str]) -> list[display.Block]:
        """Those analyses' tables and text. A caution that two of them give is printed once."""
        shown: list[display.Block] = []
        cautions: list[str] = []
        for found in map(self.finding, names):
            shown += [block for block in found.blocks if block not in cautions]
            cautions += getattr(found.result, "notes", [])
        return shown

    def to_text(self) -> str:
        return display.as_text([*summary_blocks(self.summary), *self.blocks(self.asked)])
