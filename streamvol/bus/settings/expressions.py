"""JMESPath expressions from the settings."""

from collections.abc import Iterable, Iterator
from typing import Any

import jmespath
from jmespath import exceptions, functions

from streamvol.common.errors import InputError
from streamvol.common.text import quoted, suggestion


class _Functions(functions.Functions):
    @functions.signature({"types": ["string"]}, {"types": ["string"]})
    def _func_split(self, text: str, separator: str) -> list[str]:
        """Some feeds name the symbol only inside a channel's name."""
        return text.split(separator) if separator else list(text)


_OPTIONS = jmespath.Options(custom_functions=_Functions())


class Expression:
    """A checked expression. One that starts with `$.` is about the whole message."""

    def __init__(self, text: str, key: str) -> None:
        self.from_message = "$." in text
        try:
            self._compiled = jmespath.compile(text.replace("$.", ""))
            calls = list(_calls(self._compiled.parsed))
        except (ValueError, RecursionError) as error:
            place = getattr(error, "lex_position", None) or getattr(error, "lexer_position", 0)
            raise InputError(
                f"{key}: {quoted(text)} is not JMESPath, near character {(place or 0) + 1}; "
                'a name with spaces or signs goes in "double quotes"'
            ) from None
        for name, count in calls:
            _check_call(name, count, key)

    def __call__(self, value: object) -> Any:
        """The expression's value, or None for a message of a shape that it does not fit."""
        try:
            return self._compiled.search(value, _OPTIONS)
        except exceptions.JMESPathError, TypeError, ValueError, ArithmeticError:
            return None


def expressions_in(table: object, key: str, names: Iterable[str]) -> dict[str, Expression]:
    """Compile those of these settings that the table gives. `key` names the table in errors."""
    texts = {name: getattr(table, name) for name in names}
    return {name: Expression(text, f"{key}.{name}") for name, text in texts.items() if text}


def _calls(node: object) -> Iterator[tuple[str, int]]:
    if isinstance(node, dict):
        if node["type"] == "function_expression":
            yield node["value"], len(node["children"])
        for child in node["children"]:
            yield from _calls(child)


def _check_call(name: str, count: int, key: str) -> None:
    """jmespath itself would find these faults only when a message arrives."""
    known: dict[str, Any] = _Functions.FUNCTION_TABLE
    if name not in known:
        raise InputError(f"{key}: there is no function {quoted(name)}; {suggestion(name, known)}")
    wanted = known[name]["signature"]
    if count < len(wanted) or (count > len(wanted) and not wanted[-1].get("variadic")):
        raise InputError(f"{key}: {name}() takes {len(wanted)} arguments, not {count}")
