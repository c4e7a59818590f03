"""Describe what programs may rely on, and find what a later description takes away."""

import argparse
import dataclasses
import enum
import functools
import importlib
import inspect
import json
import os
import subprocess
import sys
import typing
from pathlib import Path

import jaxot
from jaxot.cli.arguments import build_parser

PACKAGES = ["", ".costs", ".balancing", ".transport", ".registration", ".io", ".plot", ".cli"]
# What the manual and the examples name outside the packages' `__all__`.
BY_PATH = {
    "jaxot.status": ["SolveError", "SolveWarning", "Status"],
    "jaxot.transport.total_support": ["with_total_support"],
    "jaxot.cli.demo": ["sea_shell"],
}
_ATTRIBUTES = """
import json, operator, sys, jaxot
def is_attribute(module):
    try:
        return bool(operator.attrgetter(module.removeprefix("jaxot."))(jaxot))
    except AttributeError:
        return False
print(json.dumps(list(filter(is_attribute, sys.argv[1:]))))
"""


def describe():
    """For each name and flag, its facts by topic: a list that may grow, or a fixed value."""
    modules = {f"jaxot{part}": importlib.import_module(f"jaxot{part}") for part in PACKAGES}
    exports = {name: module.__all__ for name, module in modules.items()}
    entries = {name: {"exports": sorted(names)} for name, names in exports.items()}
    exports |= BY_PATH
    entries["import jaxot"] = {"brings": _modules_that_need_no_import(*list(exports)[1:])}
    for module, names in exports.items():
        for name in names:
            value = getattr(importlib.import_module(module), name, None)
            if module != "jaxot" and value is not None and value is getattr(jaxot, name, None):
                entries[f"{module}.{name}"] = {"is": f"jaxot.{name}"}
            elif value is not None:
                entries |= _entries(f"{module}.{name}", value)
    return entries | _commands(build_parser())


def broken(recorded, current):
    """A line for each way in which a program written against `recorded` may now fail."""
    lines = [f"{name} is gone" for name in recorded if name not in current]
    for name in filter(current.__contains__, recorded):
        for topic, before in recorded[name].items():
            if not _is_kept(topic, before, now := current[name].get(topic)):
                lines.append(f"{name}: {topic} was {before}, and is {now}")
    return lines


def _is_kept(topic, before, now):
    if topic == "required" or not (isinstance(before, list) and isinstance(now, list)):
        return before == now
    if topic == "positional":
        return now[: len(before)] == before
    return [item for item in now if item in before] == before


@functools.cache
def _modules_that_need_no_import(*modules):
    parent = str(Path(jaxot.__file__).parents[1])
    command = [sys.executable, "-P", "-c", _ATTRIBUTES, *modules]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": parent}))


def _entries(name, value):
    if inspect.isclass(value):
        return _class(name, value)
    if members := typing.get_args(value):
        return {name: {"union": sorted(member.__name__ for member in members)}}
    return {name: _signature(value)}


def _class(name, kind):
    public = (b for b in kind.__mro__[1:-1] if b.__module__ == "builtins" or _is_exported(b))
    facts = {"bases": [base.__name__ for base in public]}
    if issubclass(kind, enum.Enum):
        facts["members"] = [f"{member.name}={member.value}" for member in kind]
    if not dataclasses.is_dataclass(kind):
        return {name: facts}
    facts["fields"] = _fields(kind)
    members = {k: v for k, v in inspect.getmembers(kind) if k[0] != "_" or k == "__call__"}
    methods = {key: value for key, value in members.items() if inspect.isfunction(value)}
    facts["attributes"] = sorted({*facts["fields"], *members} - set(methods))
    if "history" in facts["fields"]:
        facts["history"] = _fields(typing.get_args(typing.get_type_hints(kind)["history"])[0])
    if "status" not in facts["fields"]:  # Only a solver makes a result.
        facts |= _signature(kind)
    return {name: facts} | {f"{name}.{key}": _signature(value) for key, value in methods.items()}


def _is_exported(kind):
    return kind.__name__ in jaxot.__all__


def _fields(kind):
    is_tuple = issubclass(kind, tuple)
    names = kind._fields if is_tuple else [field.name for field in dataclasses.fields(kind)]
    return [name for name in names if not name.startswith("_")]


def _signature(function):
    facts = {"positional": [], "keywords": [], "required": []}
    for parameter in inspect.signature(function).parameters.values():
        kind, default = parameter.kind, parameter.default
        text = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if default is not parameter.empty:
            text += f"={getattr(default, '__name__', None) or repr(default)}"
        elif not text.startswith("*"):
            facts["required"].append(text)
        text += " by position only" * (kind == parameter.POSITIONAL_ONLY)
        facts["keywords" if kind >= parameter.KEYWORD_ONLY else "positional"].append(text)
    return facts


def _commands(parser):
    facts = {"positional": [], "required": []}
    entries = {parser.prog + " ...": facts}
    for action in parser._actions:
        facts["required"] += [action.dest] * action.required
        facts["positional"] += [action.dest] * (not action.option_strings)
        for flag in action.option_strings:
            entries[f"{parser.prog} {flag}"] = {
                "takes a value": action.nargs != 0,
                "default": action.default,
                "choices": action.choices and sorted(action.choices),
            }
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                entries |= _commands(command)
    return entries
