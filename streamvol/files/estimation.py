"""The estimator's options as users give them: in flags, in a settings file or as keywords."""

import os
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.engine.options import Options, ParamChoice, model_named
from streamvol.engine.own_models import checked_model
from streamvol.files.params import read_params
from streamvol.model.models import Model, Params

OPTION_NAMES = tuple(field.name for field in fields(Options))


def resolve_options(**given: Any) -> Options:
    """Options from plain values. None stands for the default."""
    chosen: dict[str, Any] = {
        name: _plain(value) for name, value in given.items() if value is not None
    }
    model = chosen.get("model", "expou")
    chosen["model"] = checked_model(model) if isinstance(model, Model) else model_named(str(model))
    chosen["params"] = _param_choice(chosen.get("params", "auto"), chosen["model"])
    if "horizons" in chosen:
        chosen["horizons"] = _numbers(chosen["horizons"], int)
    if "levels" in chosen:
        chosen["levels"] = _numbers(chosen["levels"], float)
    return Options(**chosen)


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def _param_choice(params: object, model: Model) -> ParamChoice:
    if isinstance(params, Params):
        return ParamChoice(per_day=params)
    if isinstance(params, str | os.PathLike):
        return read_params(os.fspath(params), model.name)
    raise InputError(f"params must be 'auto', 'paper', a path or Params, not {quoted(params)}")


def _numbers(given: object, kind: type[float]) -> tuple[object, ...]:
    """From a list, one number, or text. What is no number is left for `Options` to refuse."""
    if isinstance(given, str):
        return tuple(_number(part, kind) for part in given.replace(",", " ").split())
    return tuple(map(_plain, given)) if isinstance(given, Iterable) else (given,)


def _number(text: str, kind: type[float]) -> object:
    try:
        return kind(text)
    except ValueError:
        return text
