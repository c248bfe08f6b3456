"""The marks `server` and `browser`, by which `make check` leaves tests out.

Whatever starts a server or a browser says so with `@needs`. A test that names such a thing, itself
or through its fixtures and helpers, gets the mark. One that starts it in some other way must be
marked by hand, and fails until it is. A stand-in on one of the test's own threads needs no mark.
"""

import inspect
import os
import re
import sys
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from types import CodeType

import pytest

_MARKS = {"server", "browser"}
_SERVING_FLAGS = {"--listen", "--serve"}
_TESTS = Path(__file__).parents[1]
_SYSTEM_TOOLS = re.findall(r"^need (\S+)", (_TESTS / "install-tools.sh").read_text(), re.MULTILINE)

_running = None  # The test whose fixtures or body are being run.


def needs(mark):
    """Declare that a function, or a method and so its class, is only for tests with this mark."""

    def declare(function):
        @wraps(function)
        def guarded(*arguments, **keywords):
            _require({mark}, function.__qualname__)
            return function(*arguments, **keywords)

        guarded.needed_mark = mark
        return guarded

    return declare


def marks_needed_by(test):
    """Follow the names in a test, its parameters and its fixtures to all that has a `@needs`."""
    fixtures = test._fixtureinfo.name2fixturedefs.values()
    parameters = test.callspec.params.values() if hasattr(test, "callspec") else ()
    waiting = [test.function, *parameters, *(each.func for named in fixtures for each in named)]
    marks, seen = set(), set()
    while waiting:
        one = waiting.pop()
        if not (inspect.isfunction(one) or inspect.isclass(one)) or one in seen:
            continue
        seen.add(one)
        if mark := vars(one).get("needed_mark"):
            marks.add(mark)
        waiting += _used_by(one)
    return marks


@contextmanager
def guarding(test):
    """Fail this test if it starts something that it is not marked for."""
    global _running
    _running = test
    try:
        yield
    finally:
        _running = None


def _used_by(one):
    if not (one.__module__ or "").startswith(f"{_TESTS.name}."):
        return []
    if inspect.isclass(one):
        return [*vars(one).values(), *one.__bases__]
    function = inspect.unwrap(one)
    return [function.__globals__.get(name) for name in _names_in(function.__code__)]


def _names_in(code):
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for inner in nested for name in _names_in(inner))]


def _require(marks, what):
    if _running and not any(map(_running.get_closest_marker, marks)):
        wanted = " or ".join(f"@pytest.mark.{mark}" for mark in sorted(marks))
        pytest.fail(f"this test uses {what}, so it needs {wanted}")


def _guard_processes(event, details):
    if event == "subprocess.Popen":
        program, arguments, *_ = details
        if (name := Path(os.fsdecode(program)).name) in _SYSTEM_TOOLS:
            _require(_MARKS, name)
        for flag in _SERVING_FLAGS.intersection(map(os.fsdecode, arguments)):
            _require({"server"}, f"a process with {flag}")


sys.addaudithook(_guard_processes)
