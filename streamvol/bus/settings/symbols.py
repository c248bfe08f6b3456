"""A feed's symbols, and what we call them."""

from collections.abc import Callable, Mapping

from streamvol.bus.settings.address import parse_address
from streamvol.bus.settings.tables import SourceSettings
from streamvol.bus.settings.topics import TopicReader
from streamvol.common.errors import InputError, RejectedError, located
from streamvol.common.text import quoted
from streamvol.data.bars import SeriesKey, check_symbol
from streamvol.data.intervals import TRADES, normalise_interval


def our_symbol(settings: SourceSettings, symbol: str) -> str:
    """A feed's symbol after `rename` and then `symbol_prefix`. Rejects one that grows too long."""
    return check_symbol((settings.symbol_prefix or "") + settings.rename.get(symbol, symbol))


def asked_symbols(settings: SourceSettings) -> dict[str, list[str]]:
    """Give the symbols that were asked for, under each other name that the feed sends them by."""
    rules = settings.format.sent_as if settings.format else {}
    asked: dict[str, list[str]] = {}
    for symbol in settings.symbols:
        sent = _sent_as(symbol, rules)
        # A source may have its own `rename` for the name that comes.
        if sent in settings.symbols or sent not in settings.rename:
            asked.setdefault(sent, []).append(symbol)
    return {sent: symbols for sent, symbols in asked.items() if symbols != [sent]}


def _sent_as(symbol: str, rules: Mapping[str, str]) -> str:
    """Apply the rule for this very symbol, or else the first for its ending."""
    if symbol in rules:
        return rules[symbol]
    for pattern, sent in rules.items():
        if pattern.startswith("*") and symbol.endswith(ending := pattern[1:]):
            return sent.replace("*", symbol.removesuffix(ending))
    return symbol


def by_feed_symbol(
    settings: SourceSettings, test: Callable[[SeriesKey], bool]
) -> Callable[[SeriesKey], bool]:
    """A test of series under our symbols, made to take the feed's."""
    prefix, rename = settings.symbol_prefix or "", settings.rename
    if not (prefix or rename):
        return test
    return lambda key: test(SeriesKey(prefix + rename.get(key.symbol, key.symbol), key.interval))


def still_sent(earlier: SourceSettings, later: SourceSettings) -> Callable[[SeriesKey], bool]:
    """Which of a resolved source's series another surely gets too, and reads in the same way."""
    keys = ("url", "format", "interval", "trades", "timezone", "steps")
    is_alike = all(getattr(earlier, key) == getattr(later, key) for key in keys)
    is_alike &= set(earlier.topics) <= set(later.topics)
    takes_all = set(earlier.symbols) <= set(later.symbols)
    named = {symbol.casefold() for symbol in later.symbols}
    return lambda key: is_alike and (takes_all or key.symbol.casefold() in named)


def check_naming(settings: SourceSettings) -> None:
    with located("rename"):
        for name in (*settings.rename, *settings.rename.values()):
            _check_name(name)
    with located("symbol_prefix"):
        _check_name(f"{settings.symbol_prefix or ''}x")
        for symbol in (*settings.rename, *settings.symbols):
            our_symbol(settings, symbol)
    merges = len(set(settings.rename.values())) < len(settings.rename)
    if merges and parse_address(settings.url or "").protocol == "nats":
        raise InputError("rename: two symbols with one name could be in different partitions")


def _check_name(name: str) -> None:
    if check_symbol(name) != name:
        raise InputError(f"{quoted(name)} has space around it")


def asked_series(settings: SourceSettings) -> tuple[list[SeriesKey], bool]:
    """The series that a resolved source asks for by name, as the feed spells them, and whether
    it takes others too. An interval that only the bars will tell is empty."""
    if settings.positions:
        return [], False
    if any(step.subscribes for step in settings.steps or ()):
        named = [symbol for symbol in settings.symbols if "*" not in symbol]
        keys = [SeriesKey(symbol, settings.series_interval or "") for symbol in named]
        return keys, len(named) < len(settings.symbols)
    reader = TopicReader(settings.topics)
    keys = [key for topic in settings.topics if (key := _named_by(topic, reader, settings))]
    return keys, not keys or len(keys) < len(settings.topics)


def _named_by(topic: str, reader: TopicReader, settings: SourceSettings) -> SeriesKey | None:
    symbol, interval = reader.read(topic)
    if (
        not symbol
        or not (interval or settings.trades)
        or any(sign in topic for sign in ("+", "#", "${"))
    ):
        return None
    try:
        own = TRADES if settings.trades else normalise_interval(interval or "")
        return SeriesKey(check_symbol(symbol), own)
    except RejectedError:
        return None
