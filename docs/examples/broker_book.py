"""Split a book's risk by position: python broker_book.py PRICES STATEMENT"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd


def latest_risk(prices, statement):
    """Give the book's last row. The command says on standard error how it read each file."""
    with tempfile.TemporaryDirectory() as folder:
        rows = Path(folder, "book.parquet")
        book = ["book", prices, "--positions", statement, "--shares", "--out", rows]
        subprocess.run(
            [sys.executable, "-m", "streamvol", *book], check=True, stdout=subprocess.DEVNULL
        )
        return pd.read_parquet(rows).iloc[-1]


if __name__ == "__main__":
    latest = latest_risk(*sys.argv[1:])
    if latest.status != "ok" or "incomplete" in latest["flags"]:
        sys.exit("some position has too few prices, or lacks its last bar")
    print(f"value at risk {latest.value_at_risk_h1:,.0f} on a gross of {latest.gross:,.0f}")
    for column, share in latest.filter(like="share_h1_").items():
        print(f"{column.removeprefix('share_h1_'):<8}{share * latest.value_at_risk_h1:>10,.0f}")
