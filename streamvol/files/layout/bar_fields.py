"""The open, high, low and volume beside a close: those that flags name, and those left unread."""

import numpy as np

from streamvol.common.errors import InputError
from streamvol.files.arrays import Floats
from streamvol.files.layout.bar_shape import lies_between, roughness
from streamvol.files.layout.closes import Fields, Roles, close_of, could_be_price, numeric_columns
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.numbers import sample_numbers
from streamvol.files.values.vocabulary import is_derived, trade_meaning

_BESIDE_CLOSE = ("open", "high", "low", "volume")
_NEAR = 0.1  # A bar's prices are usually within this share of its close,
_FEW_MOVES = 4  # and within this many of the close's usual moves.
_ROUGH = 0.05  # A volume changes by more than this share from bar to bar.
_MOST_COLUMNS = 50


def flagged_columns(raw_table: RawTable, options: ReadOptions) -> dict[str, list[int]]:
    """Give the column that each flag names, or in a header of two levels, one for each symbol."""
    flagged = {}
    for role in _BESIDE_CLOSE:
        if (wanted := getattr(options, f"{role}_column")) is not None:
            found = raw_table.matching(wanted) if any(raw_table.groups) else []
            flagged[role] = found or [raw_table.find(wanted, f"--{role}-column")]
    return flagged


def with_flagged(
    raw_table: RawTable, series: dict[str, Fields], flagged: dict[str, list[int]]
) -> dict[str, Fields]:
    if flagged and len(series) > 1 and not any(raw_table.groups):
        raise InputError(
            f"--{next(iter(flagged))}-column needs one series, and any of "
            f"{raw_table.titles(map(close_of, series.values()))} could be its close; "
            "name that with --close-column NAME"
        )
    groups = raw_table.groups or [""] * len(raw_table.names)
    by_group: dict[str, Fields] = {}
    for role, columns in flagged.items():
        for index in columns:
            by_group.setdefault(groups[index], {})[role] = index
    return {name: own | by_group.get(groups[close_of(own)], {}) for name, own in series.items()}


def unread_fields(raw_table: RawTable, fields: Fields, rest: Roles, options: ReadOptions) -> Fields:
    """Find columns that look like a field which the bars lack, by their names or how they lie."""
    close = close_of(fields)
    if any(raw_table.groups):
        rest = {i: own for i, own in rest.items() if raw_table.groups[i] == raw_table.groups[close]}
    lacking = [role for role in _BESIDE_CLOSE if role not in fields]
    found = {own.role: index for index, own in reversed(rest.items()) if own.role in lacking}
    if len(found) < len(lacking):
        shaped = _by_shape(raw_table, fields.get("close", close), rest, options)
        # With no range, a column near the close is as likely another series.
        if (shaped | found | fields).keys() >= {"high", "low"}:
            found = shaped | found
    return {role: found[role] for role in lacking if role in found}


def _by_shape(raw_table: RawTable, close: int, rest: Roles, options: ReadOptions) -> Fields:
    closes = sample_numbers(raw_table, close, options.decimal)
    found: Fields = {}
    for index in numeric_columns(raw_table, dict(list(rest.items())[:_MOST_COLUMNS])):
        name = raw_table.names[index]
        is_other = trade_meaning(name).role in ("bid", "ask", "id") or is_derived(name)
        if is_other or not (could_be_price(name) or "volume" in name.casefold()):
            continue
        if role := _role_beside(sample_numbers(raw_table, index, options.decimal), closes):
            found.setdefault(role, index)
    return found


def _role_beside(numbers: Floats, closes: Floats) -> str | None:
    both = np.isfinite(numbers) & np.isfinite(closes)
    numbers, closes = numbers[both] / 2, closes[both] / 2  # Halves cannot overflow.
    if len(closes) < 2 or (numbers == closes).all():
        return None
    near = min(_NEAR, _FEW_MOVES * roughness(closes) or _NEAR) * np.median(np.abs(closes))
    if np.median(np.abs(numbers - closes)) > near:
        are_counts = (numbers >= 0).all() and not (2 * numbers % 1).any()
        return "volume" if are_counts and _ROUGH < roughness(numbers) < np.inf else None
    if lies_between(closes, -np.inf, numbers):
        return "high"
    return "low" if lies_between(closes, numbers, np.inf) else "open"
