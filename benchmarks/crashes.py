"""Kill the daemon at random moments under load, and count what was lost."""

import sys

from benchmarks.harness import scratch_folder
from tests.support.crashes import run_with_kills

if __name__ == "__main__":
    kills = int(sys.argv[1]) if sys.argv[1:] else 300
    with scratch_folder() as folder:
        print(f"{kills} kills:", run_with_kills(folder, kills, seed=2))
