"""Fuzz a copy of the kernels that is built with AddressSanitizer and UBSan. Needs GCC 12 or later.

python -m tests.fuzz [--seconds N] [TARGET ...]
"""

import argparse
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from .registry import TARGETS

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "build" / "fuzz"


def build():
    """Copy the sources, with their times, so that only what has changed is compiled again."""
    for folder in ("keystore", "tests"):
        ignore = shutil.ignore_patterns("*.so", "__pycache__")
        shutil.rmtree(WORK / folder, ignore_errors=True)
        shutil.copytree(ROOT / folder, WORK / folder, ignore=ignore)
    # With the sanitizers, -O3 takes several times as long to compile.
    (WORK / "setup.py").write_text((ROOT / "setup.py").read_text().replace('"-O3"', '"-O1"'))
    # The flags go in CC, and not in CFLAGS, which would also link GCC's own ASan library.
    compiler = (
        "gcc -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer"
        " -fsanitize-coverage=trace-pc -include tests/fuzz/coverage.h"
    )
    command = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
    environment = os.environ | {"CC": compiler, "LDSHARED": "gcc -shared"}
    subprocess.run(command, cwd=WORK, env=environment, check=True)


def fuzz(target, seconds, given, runtime):
    environment = os.environ | {
        "LD_PRELOAD": str(runtime),
        "PYTHONMALLOC": "malloc",  # so that each bytes object has red zones of its own
        "ASAN_OPTIONS": "detect_leaks=0:allow_addr2line=1",
    }
    options = [
        f"-max_total_time={seconds}",
        f"-artifact_prefix={WORK}/{target}-",
        "-timeout=20",
        "-malloc_limit_mb=256",
        "-verbosity=0",
        "-print_final_stats=1",
        "-print_funcs=0",
    ]
    command = [sys.executable, "-m", "tests.fuzz.engine", target, *options, given]
    return subprocess.run(command, cwd=WORK, env=environment, check=False).returncode == 0


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=60, help="for each target (default: 60)")
    parser.add_argument("--replay", metavar="FILE", help="run one input that a failure saved")
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - set(TARGETS):
        parser.error(f"unknown target {min(unknown)!r}; choose from {', '.join(TARGETS)}")
    if arguments.replay and (len(arguments.targets) != 1 or not os.path.isfile(arguments.replay)):
        parser.error("--replay takes a file, and one target")
    atheris = find_spec("atheris")
    if atheris is None:
        parser.error("fuzzing needs atheris: pip install atheris")
    runtime = Path(atheris.origin).parents[1] / "asan_with_fuzzer.so"

    build()
    for target in arguments.targets or TARGETS:
        print(f"== {target}", flush=True)
        given = Path(arguments.replay).resolve() if arguments.replay else WORK / "corpus" / target
        if not fuzz(target, arguments.seconds, given, runtime):
            sys.exit(f"{target} failed; its input is in {WORK}")


if __name__ == "__main__":
    main()
