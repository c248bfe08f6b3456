"""A backtest's rows, as a table for a file or as lines for a terminal."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from streamvol.analysis.backtest import Score
from streamvol.common.text import aligned

SCHEMA = pa.schema(
    [
        *(("symbol", pa.string()), ("interval", pa.string())),
        *(("level", pa.float64()), ("side", pa.string())),
        *(("tests", pa.int64()), ("breaches", pa.int64()), ("rate", pa.float64())),
        *(("kupiec_p", pa.float64()), ("christoffersen_p", pa.float64())),
        *(("zone", pa.string()), ("shortfall_ratio", pa.float64())),
    ]
)

_LEAST_P_VALUE = 0.001  # That is shown.


def score_table(scores: Sequence[Score]) -> pa.Table:
    return pa.Table.from_pylist([score._asdict() for score in scores], SCHEMA)


def score_lines(scores: Sequence[Score]) -> Iterator[str]:
    return aligned([Score._fields, *map(_cells, scores)], "<<><>>>>><>")


def _cells(score: Score) -> list[str]:
    return [
        score.symbol,
        score.interval,
        f"{100 * score.level:g}%",
        score.side,
        str(score.tests),
        str(score.breaches),
        _shown(score.rate, ".2%"),
        shown_p_value(score.kupiec_p),
        shown_p_value(score.christoffersen_p),
        score.zone or "-",
        _shown(score.shortfall_ratio, ".2f"),
    ]


def shown_p_value(p: float | None) -> str:
    return f"<{_LEAST_P_VALUE}" if p is not None and p < _LEAST_P_VALUE else _shown(p, ".3f")


def _shown(number: float | None, shape: str) -> str:
    return "-" if number is None else format(number, shape)
