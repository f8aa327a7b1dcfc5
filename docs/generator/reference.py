"""The reference's pages, made from the package's public names and the command's parser."""

import argparse
import inspect
import os
import re
from collections.abc import Iterator
from functools import reduce
from unittest import mock

import jaxmeta as jm
from jaxmeta.cli.parser import build_parser

NAMESPACES = ["", ".plots", ".core", ".core.penalties", ".core.closed_form"]


def public(namespace: str) -> dict[str, object]:
    """By full name, without the namespaces within it."""
    module = reduce(getattr, namespace.split(".")[1:], jm)
    values = {f"jaxmeta{namespace}.{name}": getattr(module, name) for name in module.__all__}
    return {name: value for name, value in values.items() if not inspect.ismodule(value)}


def everything() -> dict[str, object]:
    return {name: value for space in NAMESPACES for name, value in public(space).items()}


def returned_by(value: object) -> Iterator[type]:
    """The package's classes that a function, or any public method of a class, says it returns."""
    members = inspect.getmembers(value) if inspect.isclass(value) else [("", value)]
    for name, member in members:
        if not name.startswith("_") and inspect.isfunction(function := inspect.unwrap(member)):
            for word in re.findall(r"\w+", str(function.__annotations__.get("return"))):
                found = function.__globals__.get(word)
                if inspect.isclass(found) and found.__module__.startswith("jaxmeta"):
                    yield found


def results() -> list[str]:
    """The classes that users receive but never import."""
    named = list(everything().values())
    found = {cls for value in named for cls in returned_by(value) if cls not in named}
    return [f"{c.__module__}.{c.__name__}" for c in sorted(found, key=lambda c: c.__name__)]


def entries(names: list[str], **options: object) -> str:
    settings = "".join(f"\n      {key}: {value}" for key, value in options.items())
    return "".join(f"\n::: {name}\n    options:{settings}\n" for name in names)


def flags() -> str:
    with mock.patch.dict(os.environ, COLUMNS="96", NO_COLOR="1"):
        actions = build_parser()._actions
        (commands,) = (a for a in actions if isinstance(a, argparse._SubParsersAction))
        return "".join(
            f"\n## jaxmeta {name}\n\n```text\n{parser.format_help()}```\n"
            for name, parser in commands.choices.items()
        )


def pages() -> dict[str, str]:
    top = public("")
    classes = [name for name, value in top.items() if inspect.isclass(value)]
    functions = [name for name in top if name not in classes]
    fits = [name for name in classes if name.endswith(("Fit", "Network"))]
    others = [name for name in classes if name not in fits]
    core = [name for space in NAMESPACES[2:] for name in public(space)]
    texts = {
        "functions": "# Functions\n" + entries(functions + others, heading_level=2),
        "fits": "# Fits\n" + entries(fits, heading_level=2),
        "results": "# Results\n\nWhat the functions and methods return.\n"
        + entries(results(), show_root_full_path=False),
        "plots": f"# Plots\n\n{jm.plots.__doc__}\n"
        + entries(list(public(".plots")), heading_level=2),
        "core": f"# The pure layer\n\n{jm.core.__doc__}\n" + entries(core, heading_level=2),
        "flags": "# Flags\n\nWhat `jaxmeta COMMAND --help` prints.\n" + flags(),
    }
    return {f"reference/{name}.md": text for name, text in texts.items()}
