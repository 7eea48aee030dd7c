"""Run readers and writers on one core, and check that each read shows one whole, recent commit."""

import argparse
import shutil
import sys
import tempfile
import time
from itertools import count
from pathlib import Path

from tests.faults.stress.rounds import CASTS, Stress

COMMITS_PER_ROUND = {"crowd": 1000, "race": 5000, "passers-by": 500}


def main():
    parser = argparse.ArgumentParser("python -m tests.faults.stress", description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--cast", choices=CASTS, help="only this set of processes")
    options = parser.parse_args()

    folder, began = Path(tempfile.mkdtemp(prefix="stress-")), time.monotonic()
    stress, casts = Stress(folder), [options.cast] if options.cast else list(CASTS)
    for seed in count():
        cast = casts[seed % len(casts)]
        try:
            stress.round(cast, COMMITS_PER_ROUND[cast], seed)
        except AssertionError as error:
            elapsed = time.monotonic() - began
            sys.exit(f"{error}\nFailed after {elapsed:.0f} s, in {cast}. The store is in {folder}")
        elapsed = time.monotonic() - began
        print(f"{elapsed:4.0f} s, {stress.commits:,} commits, after {cast}", flush=True)
        if elapsed >= options.seconds:
            break
    shutil.rmtree(folder)

    processes = stress.tally.pop("process")
    print("\nActions")
    for action, number in stress.tally.most_common():
        print(f"{number:12,}  {action.replace('_', ' ')}")
    print(f"\nNo mismatch in {elapsed:.0f} s: {stress.commits:,} commits, {processes:,} processes.")


if __name__ == "__main__":
    main()
