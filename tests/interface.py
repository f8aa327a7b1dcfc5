"""The public interface as data. `python -m tests.interface` prints it, to record a release."""

import argparse
import ast
import dataclasses
import inspect
import json
import textwrap
import typing

import jaxmeta as jm
from jaxmeta.cli.parser import build_parser

MODULES = {
    "": jm,
    "core.": jm.core,
    "core.closed_form.": jm.core.closed_form,
    "core.penalties.": jm.core.penalties,
    "plots.": jm.plots,
}
# Users get a `Solution`, but these members are the solvers' own.
INTERNAL = {"Solution.unless", "Solution.peaks", "Solution.heterogeneity"}


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("jaxmeta.")


def result_of(function):
    """The class that it returns."""
    hint = typing.get_type_hints(inspect.unwrap(function)).get("return")
    return typing.get_origin(hint) or hint


def public_objects():
    """What the modules export, the classes that those return, and the methods of all classes."""
    found = {}

    def add(name, thing):
        if name in found or name in INTERNAL:
            return
        found[name] = thing
        if inspect.isclass(thing):
            for member, value in inspect.getmembers(thing, callable):
                if not member.startswith("_") and is_ours(value):
                    add(f"{name}.{member}", value)
        elif is_ours(result := result_of(thing)):
            add(result.__name__, result)

    for prefix, module in MODULES.items():
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                add(prefix + name, value)
    return found


def attributes_of(cls):
    """Its fields, its properties that have no docstring, and what its methods assign to self."""
    names = set()
    for base in filter(is_ours, cls.__mro__):
        nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base))))
        stored = (n for n in nodes if isinstance(n, ast.Attribute) and type(n.ctx) is ast.Store)
        names |= {n.attr for n in stored if ast.unparse(n.value) == "self"}
        names |= {n for n, x in vars(base).items() if isinstance(x, property) and not x.__doc__}
        names |= set(inspect.get_annotations(base))
    return {n for n in names if not n.startswith("_") and f"{cls.__name__}.{n}" not in INTERNAL}


def _parameters(function):
    def default(value):
        return getattr(value, "__name__", None) or repr(value)

    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else default(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def _members(name, instance):
    """What can be read from an object, and how its methods are called."""
    inherited = dir(tuple) if isinstance(instance, tuple) else ()
    for member in dir(instance):
        if not member.startswith("_") and member not in inherited:
            value = getattr(instance, member)
            yield f"{name}.{member}", _parameters(value) if inspect.ismethod(value) else []
    if dataclasses.is_dataclass(instance) or isinstance(instance, tuple):
        fields = getattr(instance, "_fields", None) or instance.__match_args__
        yield name, [f"{field} FIELD" for field in fields if not field.startswith("_")]


def _results():
    y, v = [0.1, 0.5, -0.4, 1.0], [0.1, 0.2, 0.1, 0.3]
    fit, batch = jm.fit(y, v, method="dl"), jm.fit_batch([y], v, method="dl")
    return {
        "Fit": fit,
        "BatchFit": batch,
        "Summary": fit.summary(),
        "TestResult": fit.test(0),
        "Heterogeneity": fit.heterogeneity(),
        "Intervals": batch.confint(),
        "Model": jm.core.Model(lambda theta, y: 0.0, jm.core.finite_support([0, 1])),
    }


def _flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                yield (
                    f"jaxmeta {command} {flag}",
                    {"takes": action.nargs, "default": action.default},
                )


def describe():
    found = {}
    for module in MODULES.values():
        for name in module.__all__:
            value = getattr(module, name)
            is_function = callable(value) and not inspect.isclass(value)
            prefix = module.__name__.replace("report.", "")
            found[f"{prefix}.{name}"] = _parameters(value) if is_function else []
    for name, thing in public_objects().items():
        if inspect.isclass(thing):
            found |= {f"{name}.{each}": [] for each in sorted(attributes_of(thing))}
        elif f"jaxmeta.{name}" not in found:
            found[name] = _parameters(thing)[1:]
    found["jaxmeta.Counts()"] = _parameters(jm.Counts)
    for name, instance in _results().items():
        found.update(_members(name, instance))
    return found | dict(_flags())


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
