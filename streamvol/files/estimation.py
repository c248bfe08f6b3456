"""The estimator's options as users give them: in flags, in a settings file or as keywords."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, get_args

import numpy as np

from streamvol.common.errors import InputError, located
from streamvol.common.text import quoted, suggestion
from streamvol.data.bars import SeriesKey
from streamvol.engine.options.declared import OPTIONS, PER_SERIES
from streamvol.engine.options.options import (
    PAPER_PARAMS,
    Options,
    ParamChoice,
    SeriesRule,
    model_named,
)
from streamvol.engine.options.own_models import checked_model
from streamvol.files.params import read_params
from streamvol.model.models import Model, Params

OPTION_NAMES = (*OPTIONS, "series")
MAX_SERIES_TABLES = 1000


def resolve_options(**given: Any) -> Options:
    """Make options from plain values. None stands for the default."""
    chosen = {name: option.default for name, option in OPTIONS.items()} | _present(given)
    model, tables = chosen.pop("model"), chosen.pop("series", ())
    model = checked_model(model) if isinstance(model, Model) else model_named(str(model))
    options = Options(**_parsed(chosen, model), model=model, series=_rules(tables, model))
    options.check_auction_has_close()
    return options


def described_options(settings: Mapping[str, Any], own_model: Model | None = None) -> Options:
    """Undo `Options.describe`. A setting that was added since takes its default."""
    values, rules = _described(settings), map(_described, settings.get("series", ()))
    values["model"] = own_model or model_named(settings["model"])
    values["series"] = tuple(SeriesRule(rule.pop("match"), rule) for rule in rules)
    return Options(**values)


def _described(settings: Mapping[str, Any]) -> dict[str, Any]:
    values = {k: tuple(v) if isinstance(v, list) else v for k, v in settings.items()}
    if isinstance(params := settings["params"], str):
        return values | {"params": PAPER_PARAMS if params == "paper" else ParamChoice()}
    per_bar = {
        SeriesKey(each["symbol"], each["interval"]): Params(*(each[n] for n in Params._fields))
        for each in params["series"]
    }
    per_day = params["per_day"] and Params(**params["per_day"])
    return values | {"params": ParamChoice(per_day, per_bar)}


def _rules(tables: object, model: Model) -> tuple[SeriesRule, ...]:
    if not isinstance(tables, list | tuple) or len(tables) > MAX_SERIES_TABLES:
        raise InputError(f"series must be a list of at most {MAX_SERIES_TABLES:,} tables")
    rules = []
    for place, table in enumerate(tables):
        with located(f"series[{place}]"):
            rules.append(_rule(table, model))
    return tuple(rules)


def _rule(table: object, model: Model) -> SeriesRule:
    values = _present(table) if isinstance(table, Mapping) else {}
    match = values.pop("match", ())
    globs = [match] if isinstance(match, str) else match
    if not (isinstance(globs, list | tuple) and globs and all(isinstance(g, str) for g in globs)):
        raise InputError("needs match, a list of symbols or globs such as 'BTC*'")
    for name in values.keys() - set(PER_SERIES):
        raise InputError(f"unknown key {quoted(name)}; {suggestion(str(name), PER_SERIES)}")
    return SeriesRule(tuple(globs), _parsed(values, model))


def _present(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _plain(value) for name, value in given.items() if value is not None}


def _parsed(given: Mapping[str, Any], model: Model) -> dict[str, Any]:
    values = dict(given)
    for name, value in given.items():
        if name == "params":
            values[name] = _param_choice(value, model)
        elif alternatives := get_args(OPTIONS[name].kind):
            values[name] = _items(value, *get_args(alternatives[0]))
    return values


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def _param_choice(params: object, model: Model) -> ParamChoice:
    if isinstance(params, Params):
        return ParamChoice(per_day=params)
    if isinstance(params, str | os.PathLike):
        return read_params(os.fspath(params), model.name)
    raise InputError(f"params must be 'auto', 'paper', a path or Params, not {quoted(params)}")


def _items(given: object, kind: type) -> tuple[object, ...]:
    """Read a list, one item, or text. What is not of its kind is left for `Options` to refuse."""
    if not isinstance(given, str):
        return tuple(map(_plain, given)) if isinstance(given, Iterable) else (given,)
    if kind is str:  # An interval may hold a space.
        return tuple(part for part in given.split(",") if part.strip())
    return tuple(_number(part, kind) for part in given.replace(",", " ").split())


def _number(text: str, kind: type) -> object:
    try:
        return kind(text)
    except ValueError:
        return text
