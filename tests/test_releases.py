"""Programs that were written for an earlier release still work.

`saved/interface.txt` lists what was released. A release adds lines to it, and none is ever changed.
"""

import dataclasses
import functools
import inspect
import re
from pathlib import Path

import pytest

import corejax as cj
from corejax._cli.commands import main

SAMPLES = Path(__file__).parent / "saved"
LINES = (SAMPLES / "interface.txt").read_text("utf-8").splitlines()
COMMANDS = [line for line in LINES if line.startswith("corejax ")]
NAMES = [line for line in LINES if not line.startswith(("corejax ", "#"))]


def signature(arguments):
    return inspect.signature(eval(f"lambda {arguments}: None"))


def accepts_every_call(new, old):
    """Each argument keeps its name, its place and its default, and new ones can be left out."""
    before, now = list(old.parameters.values()), list(new.parameters.values())
    for place, was in enumerate(before):
        own = new.parameters.get(was.name)
        if own is None or own.kind not in (was.kind, own.POSITIONAL_OR_KEYWORD):
            return False
        if was.kind == was.POSITIONAL_OR_KEYWORD and now.index(own) != place:
            return False
        default = None if was.default is ... else was.default
        if default is not was.empty and own.default != default:
            return False
    return all(
        own.default is not own.empty or own.kind in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
        for own in now
        if own.name not in old.parameters
    )


def still_holds(line):
    """A line is a name, a name with its arguments, or a member of an enumeration with its value."""
    path, arguments, value = re.fullmatch(r"([\w.]+)(?:\((.*)\)| = (\d+))?", line).groups()
    *parents, name = path.split(".")
    owner = functools.reduce(getattr, parents, cj)
    if not hasattr(owner, name):
        return dataclasses.is_dataclass(owner) and name in owner.__dataclass_fields__
    if arguments is None:
        return value is None or getattr(owner, name) == int(value)
    new = inspect.signature(getattr(owner, name))
    new = new.replace(parameters=[own for own in new.parameters.values() if own.name != "self"])
    return accepts_every_call(new, signature(arguments))


def test_every_released_name_takes_its_arguments():
    assert [line for line in NAMES if not still_holds(line)] == []


@pytest.mark.parametrize(
    "line",
    [
        "Flow.entropy",
        "Status.OK = 1",
        "save(value, path)",
        "save(path)",
        "load(path, *, check=True)",
        "models.xy(anisotropy, field=1)",
        "models.xxz(delta, lattice=None)",
    ],
)
def test_a_break_would_be_seen(line):
    assert not still_holds(line)


@pytest.mark.parametrize("line", COMMANDS)
def test_every_released_command_takes_its_flags(line, capsys):
    _, command, *flags = line.split()
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert set(flags) <= set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE))


@pytest.mark.slow
@pytest.mark.parametrize("commit", ["1fbce94", "1ab5c69"])
def test_the_program_of_a_released_readme_prints_what_it_did(commit, capsys):
    program, printed = (SAMPLES / f"readme-{commit}.txt").read_text("utf-8").split("---\n")
    exec(program, {})
    assert capsys.readouterr().out == printed
