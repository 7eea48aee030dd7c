"""Salvage stores after each block is zeroed in turn, after flipped bits, and after a tail is cut.

Each result must verify, invent no entry, and agree with its report. It may lack 2,000
entries, which is 1% at the usual size, and must have 80% of a backup's whose last tenth is gone.
"""

import argparse
import random
import sys
import tempfile
import traceback
from pathlib import Path

from tests.faults.damage import stores, trial


def damages(kind, data, options):
    """Each kind of damage, its cases, and the least share that must come back."""
    rng, blocks = random.Random(options.seed), len(data) // trial.BLOCK
    # Half of the flips go to LMDB's own pages and the small records in them, which matter most.
    tree = [n for n in range(blocks) if data[n * trial.BLOCK + 10] in (1, 2, 8)]

    def some_bit():
        if rng.random() < 0.5:
            return rng.randrange(8 * len(data))
        return 8 * trial.BLOCK * rng.choice(tree) + rng.randrange(
            8 * rng.choice([160, trial.BLOCK])
        )

    least = 1 - 2000 / options.size
    yield "zeroed block", range(0, blocks, options.stride), trial.zeroed, least
    flips = [some_bit() for _ in range(options.flips // len(options.stores))]
    yield "flipped bit", flips, trial.flipped, least
    lengths = range(len(data) * 9 // 10, len(data), len(data) // 200)
    yield "cut tail", lengths, lambda data, length: data[:length], 0.8 * (kind == "backed_up")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stores", nargs="+", choices=stores.KINDS, default=list(stores.KINDS))
    parser.add_argument("--size", type=int, default=200_000, help="entries in each store")
    parser.add_argument("--flips", type=int, default=10_000, help="over all stores")
    parser.add_argument("--stride", type=int, default=1, help="zero only each so many blocks")
    parser.add_argument("--seed", type=int, default=0)
    options, failures = parser.parse_args(), 0
    with tempfile.TemporaryDirectory() as folder:
        for kind in options.stores:
            subject = stores.KINDS[kind](Path(folder, kind), options.size)
            data = (subject.path / "data.mdb").read_bytes()
            for name, cases, damage, least in damages(kind, data, options):
                worst = 1.0
                for case in cases:
                    try:
                        share, _ = trial.salvaged(subject, damage(data, case), Path(folder))
                        worst = min(worst, share)
                        assert share >= least, f"only {share:.2%} came back"
                    except Exception:
                        failures += 1
                        print(f"FAILED: {kind}, {name} {case}", traceback.format_exc(limit=-3))
                size = f"{len(data) / 1e6:.1f} MB"
                print(
                    f"{kind} ({size}), {name}: {len(cases):,} cases, at worst {worst:.2%}",
                    flush=True,
                )
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
