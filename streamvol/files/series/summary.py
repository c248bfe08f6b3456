"""What was found in one file, and the line that tells the user."""

from collections import Counter
from dataclasses import dataclass, field

from streamvol.common.errors import InputError
from streamvol.common.text import first_few
from streamvol.data.bars import SeriesKey, format_time
from streamvol.data.intervals import SECOND
from streamvol.files.layout.closes import TRADES_ADVICE
from streamvol.files.layout.labels import lookalikes
from streamvol.files.parsers.raw_table import NoRowsError
from streamvol.files.series.extract import Extractor
from streamvol.files.series.timeline import Timeline
from streamvol.files.series.trade_order import TradeTimeline
from streamvol.files.series.trades import check_not_few_trades, check_not_trades

# When this many rows, and this share of them, contradict others, they are not corrections.
_MANY = 4
_LARGE_SHARE = 0.3


@dataclass
class FileSummary:
    name: str  # For messages.
    path: str  # Whose name may give the symbol; "" for a frame or a pipe.
    extractor: Extractor
    timeline: Timeline = field(init=False)
    notes: list[str] = field(default_factory=list)  # Of what was done to the rows in order.
    # These are known only once every file has been read.
    keys: list[SeriesKey | None] = field(default_factory=list)  # By label; None if not wanted.
    remarks: list[str] = field(default_factory=list)
    overlaps: int = 0  # Rows whose times an earlier file has too.
    overlap_conflicts: int = 0

    def __post_init__(self) -> None:
        self.timeline = TradeTimeline() if self.extractor.options.trades else Timeline()

    def check_rows(self) -> None:
        """Refuse a file that has no rows, or that has trades where bars are expected."""
        timeline, plan = self.timeline, self.extractor.plan
        if not timeline.rows:
            raise NoRowsError("; ".join(["has no rows with a time and a price", *self._skips()]))
        if plan.has_revisions or plan.interval is not None or self.extractor.options.trades:
            return
        steps: Counter[int] = Counter()
        for _, seconds, count in timeline.steps():
            steps[seconds] += count
        # Bars start on the second, or all end just short of it.
        off_the_second = (timeline.ends["first"] - timeline.ends["last"]) % SECOND != 0
        is_lone_price = not plan.has("high")
        is_untimed = is_lone_price and off_the_second.any() and not self.extractor.options.interval
        has_signs = plan.names_trades or bool(is_untimed)
        check_not_trades(steps, has_signs)
        if has_signs and not self.extractor.options.interval:
            check_not_few_trades(steps, bool(timeline.conflicts))

    def check_conflicts(self) -> None:
        """Refuse a file that has several prices for many of its times."""
        timeline, plan = self.timeline, self.extractor.plan
        many = timeline.conflicts >= max(_MANY, _LARGE_SHARE * timeline.rows)
        if many and not plan.has_revisions:
            raise InputError(
                f"{timeline.conflicts / timeline.rows:.0%} of its prices have the time of another "
                "and differ from it; name the column that tells series apart with --symbol-column "
                f"NAME, or a finer one with --time-column NAME; {TRADES_ADVICE}"
            )

    def line(self) -> str:
        wanted = [place for place, key in enumerate(self.keys) if key]
        if not wanted:
            return f"{self.name}: has none of the series asked for"
        keys = [key for key in self.keys if key]
        ends = self.timeline.ends[wanted]
        symbols = list(dict.fromkeys(key.symbol for key in keys))
        intervals = list(dict.fromkeys(key.interval for key in keys))
        which = first_few(symbols, 3)
        bars = int(ends["rows"].sum())
        span = " to ".join(_brief(time) for time in (ends["first"].min(), ends["last"].max()))
        kind, at = "bar", f" at {', '.join(intervals[:5])}"
        if self.extractor.options.trades:
            kind, at = "quote" if self.extractor.plan.has("ask") else "trade", ""
        parts = [
            f"{bars:,} {kind}{'s' * (bars != 1)} of {which}{at}, {span}",
            *self.extractor.understood,
            *self._lookalikes(),
            *self._midpoints(),
            *self.notes,
            *self.remarks,
            *self._skips(),
            *self._repeats(),
        ]
        return f"{self.name}: " + "; ".join(parts)

    def warnings(self) -> list[str]:
        """Give the parts of the line that name unread columns, or symbols that may be one."""
        return [*self.extractor.unread, *self._lookalikes()] if any(self.keys) else []

    def _lookalikes(self) -> list[str]:
        return lookalikes(label.symbol for label in self.extractor.labels if label.symbol)

    def _midpoints(self) -> list[str]:
        count = self.extractor.midpoints
        told = f"{count:,} negative price{'s' * (count > 1)} read as a quote's midpoint, unsigned"
        return [told] if count else []

    def _skips(self) -> list[str]:
        skipped, examples = self.extractor.skipped, self.extractor.examples
        thing = "row" if len(self.extractor.plan.series) == 1 else "value"
        return [
            f"skipped {count:,} {_counted(thing, count, reason)} "
            f"({'first: ' * (count > 1)}{examples[reason]})"
            for reason, count in sorted(skipped.items())
        ]

    def _repeats(self) -> list[str]:
        timeline = self.timeline
        cases = [
            (timeline.rows - int(timeline.ends["rows"].sum()), timeline.conflicts, "duplicate"),
            (self.overlaps, self.overlap_conflicts, "overlapping"),
        ]
        if self.extractor.plan.has_revisions:
            return []
        thing = "time" if len(self.extractor.plan.series) == 1 else "value"
        return [
            f"{count:,} {kind} {thing}{'s' * (count > 1)} counted once"
            + f" ({conflicts:,} with a conflicting close: the later row is kept)" * bool(conflicts)
            for count, conflicts, kind in cases
            if count
        ]


def _counted(thing: str, count: int, reason: str) -> str:
    things = thing + "s" * (count > 1)
    return f"empty {things}" if reason == "empty" else f"{things} {reason}"


def _brief(time: int) -> str:
    return format_time(int(time)).removesuffix("T00:00:00Z")
