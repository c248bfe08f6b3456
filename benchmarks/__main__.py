"""Every speed and memory benchmark, or those that are named, as one table."""

import sys
from importlib import import_module
from itertools import chain

from benchmarks.harness import print_table

TOPICS = (
    "search",
    "filter_speed",
    "backfill",
    "books",
    "reading",
    "live_mqtt",
    "live_stream",
    "live_books",
    "trades",
    "state",
    "export",
    "first_start",
)

if __name__ == "__main__":
    modules = [import_module(f"benchmarks.{topic}") for topic in sys.argv[1:] or TOPICS]
    print_table(chain.from_iterable(module.measure() for module in modules))
