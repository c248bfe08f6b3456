"""What a user can say about price files, where the files do not say it themselves."""

import codecs
from typing import Literal

import msgspec

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.common.zones import zone_named
from streamvol.data.bars import check_symbol
from streamvol.data.intervals import normalise_interval
from streamvol.engine.options.options import Options, first_match

DateOrder = Literal["dmy", "mdy", "ymd"]

_OTHER_COLUMNS = {
    "bars": ("open", "high", "low", "volume"),
    "trades": ("volume", "bid", "ask", "id"),
    "returns": (),
}


class ReadOptions(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Whatever is left as None is worked out from each file."""

    symbol: str | None = None  # Names a file's only series, or picks one of many.
    interval: str | None = None
    timezone: str | None = None  # Of times of day that state none.
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    time_column: str | None = None  # A column is given by its name, or its number from 1.
    close_column: str | None = None
    symbol_column: str | None = None
    open_column: str | None = None
    high_column: str | None = None
    low_column: str | None = None
    volume_column: str | None = None
    bid_column: str | None = None
    ask_column: str | None = None
    id_column: str | None = None
    sheet: str | None = None
    returns: Literal["fraction", "percent", "log"] | None = None  # The values are not prices.
    trades: bool = False  # The rows are trades or quotes, and not bars.

    def __post_init__(self) -> None:
        for name in ReadOptions.__struct_fields__:
            if name != "trades" and not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{name} must be text, not {quoted(value)}")
        if not isinstance(self.trades, bool):
            raise InputError(f"trades must be true or false, not {quoted(self.trades)}")
        if self.trades and self.returns:
            raise InputError("rows cannot be both trades and returns; leave out one of the two")
        self._check_columns()
        if self.symbol is not None:
            check_symbol(self.symbol)
        if self.interval is not None:
            normalise_interval(self.interval)
        if self.timezone is not None:
            zone_named(self.timezone)
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"date order {quoted(self.date_order)} is not dmy, mdy or ymd")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal mark {quoted(self.decimal)} is not '.' or ','")
        if self.returns not in (None, "fraction", "percent", "log"):
            raise InputError(f"returns {quoted(self.returns)} is not fraction, percent or log")
        if self.encoding is not None:
            _check_encoding(self.encoding)

    def _check_columns(self) -> None:
        """Refuse a column that this kind of row does not have, since it would not be read."""
        kind = "trades" if self.trades else "returns" if self.returns else "bars"
        roles = dict.fromkeys(role for own in _OTHER_COLUMNS.values() for role in own)
        given = [role for role in roles if getattr(self, f"{role}_column") is not None]
        if odd := [role for role in given if role not in _OTHER_COLUMNS[kind]]:
            advice = "; say so if the rows are trades or quotes" * (kind == "bars")
            raise InputError(f"{kind} have no {odd[0]} column{advice}")
        if ("bid" in given) != ("ask" in given) or ("bid" in given and self.close_column):
            raise InputError("a quote needs both a bid column and an ask column, and no close")

    def may_be_signed(self, symbol: str | None) -> bool:
        """Say whether a symbol's values may be zero or negative. With none, whether any may be."""
        return False

    def under(self, estimation: Options) -> ReadOptions:
        """Add what a reader needs of the estimation's options: which series are absolute."""
        if not any(each.is_absolute for each in estimation.variants):
            return self
        given = {name: getattr(self, name) for name in ReadOptions.__struct_fields__}
        matches = tuple(rule.match for rule in estimation.series)
        are_absolute = tuple(each.is_absolute for each in estimation.variants)
        return _SignedReadOptions(**given, matches=matches, are_absolute=are_absolute)


class _SignedReadOptions(ReadOptions, frozen=True, kw_only=True):
    """These fields are no settings of `[reading]`, so they stand apart."""

    matches: tuple[tuple[str, ...], ...]
    are_absolute: tuple[bool, ...]  # For each of those, and last for any other symbol.

    def may_be_signed(self, symbol: str | None) -> bool:
        if not (symbol := symbol or self.symbol):
            return True
        place = first_match(self.matches, symbol)
        return self.are_absolute[-1 if place is None else place]


def _check_encoding(name: str) -> None:
    try:
        "".encode(codecs.lookup(name).name)
    except LookupError, ValueError:
        raise InputError(
            f"encoding {quoted(name)} is not known; use a name like utf-8, cp1252 or shift_jis"
        ) from None
