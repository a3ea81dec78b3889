"""The public interface as plain data: names, arguments, command-line flags and the columns of the data."""

import argparse
import dataclasses
import inspect

import quantbook as qb
from quantbook.cli.arguments import make_parser


def arguments(function):
    """Each argument's kind and default, in order."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name: [p.kind.name, "required" if p.default is p.empty else repr(p.default)] for p in parameters}


def describe(thing):
    if not inspect.isclass(thing):
        return {"arguments": arguments(thing)}
    if issubclass(thing, BaseException):
        return {"bases": [base.__name__ for base in thing.__mro__]}
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    members = {name: getattr(thing, name, None) for name in [*dir(thing), *fields] if not name.startswith("_")}
    methods = {name: arguments(member) for name, member in members.items() if inspect.isfunction(member)}
    return {"methods": methods, "attributes": sorted(set(members) - set(methods))}


def names():
    things = {f"{m.__name__}.{name}": getattr(m, name) for m in (qb, qb.datasets) for name in m.__all__}
    described = {name: describe(thing) for name, thing in things.items() if not inspect.ismodule(thing)}
    described["quantbook.MinimumWage"]["arguments"] = arguments(qb.MinimumWage)  # the one class that users build
    return described


def flags():
    """For each command and flag: how many values it takes, whether it is required, and its choices."""
    commands = next(action for action in make_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {"values": action.nargs, "required": action.required, "choices": action.choices}
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def columns(loader):
    """The columns of the data set that the function named `loader` gives."""
    return list(getattr(qb.datasets, loader)().columns)
