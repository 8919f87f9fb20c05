"""Released names and signatures stay. `python -m tests.test_public_api` records additions."""

import dataclasses
import inspect
from pathlib import Path

import click

import proxkit as pk
from proxkit._core.result import History, State
from proxkit.cli._commands import proxkit as cli

RECORD = Path(__file__).with_name("public_api.txt")


def parameter_lines(name, function):
    """Give each parameter a line, so that a new optional one adds a line and changes none."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"{name}({', '.join(required)})"
    for place, parameter in enumerate(parameters):
        if parameter.name not in required:
            where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"at {place}"
            yield f"{name}: {parameter.replace(annotation=parameter.empty)} {where}"


def class_lines(name, kind):
    if dataclasses.is_dataclass(kind) and kind.__name__ != "LowRankMatrix":
        yield from (f"{name}.{f.name}" for f in dataclasses.fields(kind) if f.name[0] != "_")
    elif not issubclass(kind, str | Warning):
        yield from parameter_lines(name, kind)
    owners = [base for base in kind.__mro__ if base.__module__.startswith("proxkit")]
    for member in sorted({key for base in owners for key in vars(base) if key[0] != "_"}):
        value = inspect.getattr_static(kind, member)
        inherited = any(getattr(base, member, None) is value for base in (pk.Loss, pk.Set))
        if inherited and kind not in (pk.Loss, pk.Penalty, pk.Set):
            continue
        if inspect.isfunction(value) or isinstance(value, classmethod):
            yield from parameter_lines(f"{name}.{member}", getattr(kind, member))
        elif member == "name":
            yield f"{name}.name = {value!r}"
        elif not member.startswith("set_") and member != "convex":
            yield f"{name}.{member}"


def module_lines(prefix, module):
    for key in module.__all__:
        name, value = f"{prefix}.{key}", getattr(module, key)
        if inspect.ismodule(value):
            yield from module_lines(name, value)
        else:
            yield from (class_lines if inspect.isclass(value) else parameter_lines)(name, value)


def current_lines():
    lines = set(module_lines("pk", pk))
    lines |= {*class_lines("Result.history", History), *class_lines("callback state", State)}
    for name, command in cli.commands.items():
        for parameter in command.params:
            choices = parameter.type.choices if isinstance(parameter.type, click.Choice) else [""]
            lines |= {f"proxkit {name} {o} {c}".strip() for o in parameter.opts for c in choices}
    return lines


def test_nothing_released_has_changed():
    assert sorted(set(RECORD.read_text().splitlines()) - current_lines()) == []


def test_every_addition_is_recorded():
    assert sorted(current_lines() - set(RECORD.read_text().splitlines())) == []


if __name__ == "__main__":
    lines = current_lines() | set(RECORD.read_text().splitlines())
    RECORD.write_text("\n".join(sorted(lines)) + "\n")
