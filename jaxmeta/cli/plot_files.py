"""The plots that --plot asks for."""

from pathlib import Path
from typing import NamedTuple

from jaxmeta.analysis.inputs.options import choice
from jaxmeta.analysis.messages import some
from jaxmeta.errors import InputError
from jaxmeta.report.gallery import PLOTS
from jaxmeta.report.results import Results
from jaxmeta.report.saving import file_content, format_of


def plot_and_path(request: str) -> tuple[str, str]:
    """From PLOT=FILE, or from a file that is named after its plot. The extension is checked."""
    plot, equals, path = request.partition("=")
    if not equals:
        plot, path = Path(request).stem, request
    format_of(path)
    return plot, path


class PlotFile(NamedTuple):
    """A plot of `jaxmeta fit`."""

    name: str
    subject: str | None
    path: str

    @classmethod
    def parse(cls, request: str) -> "PlotFile":
        plot, path = plot_and_path(request)
        name, _, subject = plot.partition(":")
        try:
            name = choice("plot", name, PLOTS)
        except InputError as error:
            raise InputError(f"{error} Write --plot NAME=FILE.") from None
        if subject and PLOTS[name].subjects is None:
            raise InputError(f"The {name} plot shows the whole fit, so it takes no {subject!r}.")
        return cls(name, subject or None, path)

    def content(self, results: Results) -> bytes:
        plot = PLOTS[self.name]
        if plot.subjects and self.subject is None and len(names := plot.subjects(results)) > 1:
            raise InputError(
                f"The {self.name} plot shows one of {some(names)}. Choose it, as in --plot "
                f"'{self.name}:{names[0]}={self.path}'."
            )
        return file_content(lambda: plot.draw(results, self.subject, False).parts[0], self.path)
