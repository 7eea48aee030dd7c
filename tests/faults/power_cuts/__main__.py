"""Simulate power cuts in real runs, and check the stores that they leave. Linux only."""

import argparse
import shutil
import sys
import tempfile
import time
from collections import Counter
from itertools import count
from pathlib import Path

from tests.faults.power_cuts import cuts, recording, scenarios

STATES_PER_RUN = 120


def main():
    known = {scenario.__name__: scenario for scenario in scenarios.ALL}
    parser = argparse.ArgumentParser("python -m tests.faults.power_cuts", description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"any of {', '.join(known)}; default: all")
    parser.add_argument("--states", type=int, default=10_000, help="how many distinct ones")
    parser.add_argument("--seed", type=int, default=0, help="of the first round")
    options = parser.parse_args()
    if unknown := set(options.scenarios) - known.keys():
        parser.error(f"no such scenario: {', '.join(unknown)}")

    names, began = options.scenarios or list(known), time.monotonic()
    limit = min(STATES_PER_RUN, -(-options.states // len(names)))
    scratch = Path(tempfile.mkdtemp(prefix="power-cuts-"))
    recorder, folder = recording.build_recorder(scratch), scratch / "run"
    states, calls = {}, Counter()
    for seed in count(options.seed):
        for name in names:
            folder.mkdir()
            try:
                run = recording.record(known[name], seed, recorder, folder)
                checked = cuts.check(run, limit, seed, folder)
            except AssertionError as error:
                sys.exit(f"{error}\nFailed: {name} --seed {seed}. Its files are in {folder}")
            shutil.rmtree(folder)
            calls += recording.count_calls(run)
            for state in checked:
                states.setdefault(state.digest, (name, state))
        print(f"seed {seed}: {len(states):,} states, {time.monotonic() - began:.0f} s", flush=True)
        if len(states) >= options.states:
            break
    shutil.rmtree(scratch)

    for title, tally in {
        "Calls recorded": calls,
        "States by scenario": Counter(name for name, _ in states.values()),
        "By what was under way": Counter(state.doing for _, state in states.values()),
        "By the fate of unflushed changes": Counter(state.fate for _, state in states.values()),
        "By lock file": Counter(state.lock_fate for _, state in states.values()),
    }.items():
        print(f"\n{title}")
        for label, number in tally.most_common():
            print(f"{number:9,}  {label.replace('_', ' ')}")
    print(f"\nAll {len(states):,} distinct states were sound, and held what was promised.")


if __name__ == "__main__":
    main()
