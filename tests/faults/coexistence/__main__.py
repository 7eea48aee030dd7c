"""Upgrade stores of format 1 while processes of the last release go on using them."""

import argparse
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

from tests.faults.coexistence import release
from tests.faults.coexistence.rounds import UPGRADES, Round

STEPS_PER_ROUND = 40


def main():
    parser = argparse.ArgumentParser("python -m tests.faults.coexistence", description=__doc__)
    parser.add_argument("--release", help=f"commit {release.COMMIT}, built; default: build it")
    parser.add_argument("--rounds", type=int, default=96, help="each has a store of its own")
    parser.add_argument("--seed", type=int, default=0, help="of the first round")
    options = parser.parse_args()

    scratch, began = Path(tempfile.mkdtemp(prefix="coexistence-")), time.monotonic()
    if not options.release:
        print(f"building commit {release.COMMIT}", flush=True)
        options.release = scratch / "release"
        options.release.mkdir()
        release.build(options.release)
    folder, tally = scratch / "round", Counter()
    for seed in range(options.seed, options.seed + options.rounds):
        folder.mkdir()
        each, upgrade = Round(options.release, folder, seed), UPGRADES[seed % len(UPGRADES)]
        try:
            each.play(upgrade, STEPS_PER_ROUND)
        except Exception:
            traceback.print_exc()
            sys.exit(f"Failed: --seed {seed}, {upgrade}. The store is in {folder}")
        shutil.rmtree(folder)
        tally += each.tally
        print(f"{time.monotonic() - began:4.0f} s, seed {seed}: {upgrade}", flush=True)
    shutil.rmtree(scratch)

    print()
    for label, number in sorted(tally.items()):
        print(f"{number:9,}  {label}")
    print(f"\nIn {options.rounds} rounds no answer was wrong, and no entry was lost.")


if __name__ == "__main__":
    main()
