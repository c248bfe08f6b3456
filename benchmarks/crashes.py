"""Kill the daemon at random moments under load, and count what was lost."""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.harness import scratch_folder
from tests.support.crashes import Damage, run_with_kills

SEEDS = (2, 3)  # A daemon and a broker for each, side by side.


def run(kills: int, seed: int) -> Damage:
    with scratch_folder() as folder:
        return run_with_kills(folder, kills, seed)


if __name__ == "__main__":
    each = (int(sys.argv[1]) if sys.argv[1:] else 300) // len(SEEDS)
    with ProcessPoolExecutor(len(SEEDS), get_context("spawn")) as pool:
        damages = list(pool.map(run, [each] * len(SEEDS), SEEDS))
    print(f"{each * len(SEEDS)} kills:", Damage(*map(sum, zip(*damages, strict=True))))
