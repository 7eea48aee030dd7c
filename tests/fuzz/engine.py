"""Runs one target under libFuzzer. `python -m tests.fuzz` starts it in the sanitized copy."""

import sys
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["keystore"]):
    import keystore

from .registry import TARGETS

target = TARGETS[sys.argv[1]]()
corpus = Path(sys.argv[-1])
if not corpus.is_file():
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(seed)


def run(data):
    with suppress(keystore.CorruptionError):
        target(data)


atheris.Setup(sys.argv[1:], run)
atheris.Fuzz()
