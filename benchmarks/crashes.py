"""Kill the daemon and cut its disk's power at random moments under load, and count the damage."""

import os
import signal
import sys
from argparse import ArgumentParser
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context

from benchmarks.disk_image import DiskError, mounted_image
from benchmarks.harness import scratch_folder
from tests.support.crashes import Report, run_with_crashes

SEEDS = (2, 3)  # A daemon, a broker and a disk for each, side by side.
_EXAMPLES = 5


def run(seed: int, kills: int, cuts: int) -> Report:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # So that the image is still detached.
    with scratch_folder() as folder, mounted_image(folder) if cuts else nullcontext() as disk:
        return run_with_crashes(folder, seed, kills, cuts, disk)


def shares(total: int) -> list[int]:
    """Divide a count among the runs."""
    return [len(range(place, total, len(SEEDS))) for place in range(len(SEEDS))]


def print_reports(reports: list[Report]) -> None:
    done: Counter[str] = Counter()
    for report in reports:
        done.update(report.done)
    print(", ".join(f"{count:,} {what}" for what, count in done.items()))
    lives = done["kills"] + done["power cuts"]
    print(f"A life took {sum(report.seconds for report in reports) / lives:.1f} s.")
    for kind in reports[0].damage:
        faults = [
            f"seed {seed}: {fault}"
            for seed, report in zip(SEEDS, reports, strict=True)
            for fault in report.damage[kind]
        ]
        print(f"{len(faults):,} {kind}", *faults[:_EXAMPLES], sep="\n    ")


def main() -> int:
    parser = ArgumentParser(prog="python -m benchmarks.crashes", description=__doc__)
    parser.add_argument("kills", nargs="?", type=int, default=300, metavar="KILLS")
    parser.add_argument("cuts", nargs="?", type=int, default=100, metavar="CUTS")
    args = parser.parse_args()
    if min(args.kills, args.cuts) < 0 or args.kills + args.cuts == 0:
        parser.error("give at least one kill or cut, and no negative count")
    if args.cuts and os.geteuid() != 0:
        parser.error("power cuts need root, to mount a disk image; give 0 for CUTS to go without")
    try:
        with ProcessPoolExecutor(len(SEEDS), get_context("spawn")) as pool:
            reports = list(pool.map(run, SEEDS, shares(args.kills), shares(args.cuts)))
    except DiskError as error:
        parser.exit(2, f"{error}\n")
    print_reports(reports)
    return int(any(faults for report in reports for faults in report.damage.values()))


if __name__ == "__main__":
    sys.exit(main())
