"""Plots and the HTML report."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxmeta.report import plots
    from jaxmeta.report.page import write_report

__all__ = ["plots", "write_report"]


def __getattr__(name: str) -> Any:
    """Both wait until they are used, because matplotlib is slow to import."""
    if name == "plots":
        return import_module("jaxmeta.report.plots")
    if name == "write_report":
        return import_module("jaxmeta.report.page").write_report
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
