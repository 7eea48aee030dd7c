"""Phases: what a state knows of a key beyond its last few bytes.

The preceding bytes cannot tell where the next dash of a UUID comes, or how long a number will be.
A small automaton can, and its states are the phases. Phase 0 starts a key. Each function here
proposes one such automaton as `transitions[phase][i]`, the phase that follows `alphabet[i]`.
Training keeps the proposal that codes the sample best.
"""

from collections import Counter
from collections.abc import Iterator

Transitions = list[list[int]]

_MAX_PHASES = 400
_MAX_DIGITS = 20
_DIGITS = frozenset(b"0123456789")


def _kind(byte: int) -> int:
    """A byte as part of a form: any hex digit, any other letter, or itself."""
    if byte in b"0123456789abcdefABCDEF":
        return ord("0")
    return ord("x") if bytes([byte]).isalpha() or byte > 127 else byte


_KINDS = bytes(map(_kind, range(256)))


def proposals(keys: list[bytes], alphabet: list[int]) -> Iterator[Transitions]:
    yield [[0] * len(alphabet)]
    if not _DIGITS.isdisjoint(alphabet):
        yield _digit_runs(alphabet, 0)
    if forms := _common_forms(keys):
        yield _form_tree(forms, alphabet)
    if longest := min(max(map(len, keys), default=0), _MAX_PHASES):
        yield [[min(position + 1, longest)] * len(alphabet) for position in range(longest + 1)]


def _digit_runs(alphabet: list[int], first: int) -> Transitions:
    """Phase `first + n` follows n digits in a row."""
    return [
        [first + min(run + 1, _MAX_DIGITS) if byte in _DIGITS else first for byte in alphabet]
        for run in range(_MAX_DIGITS + 1)
    ]


def _common_forms(keys: list[bytes]) -> list[bytes]:
    """The forms of ids, dates and the like that many keys have, the commonest first."""
    counts = Counter(key.translate(_KINDS) for key in keys)
    least = max(4, len(keys) // 400)
    # Not `most_common(64)`: it imports heapq, which fails if training runs while Python exits.
    return [form for form, n in counts.most_common()[:64] if n >= least and form.count(b"0") >= 6]


def _form_tree(forms: list[bytes], alphabet: list[int]) -> Transitions:
    """A phase for each prefix of a form. A key that leaves them all goes on by digit runs."""
    phases = {b"": 0}
    for form in forms:
        for end in range(1, len(form) + 1):
            if len(phases) < _MAX_PHASES:
                phases.setdefault(form[:end], len(phases))
    runs = _digit_runs(alphabet, len(phases))
    tree = [runs[0].copy() for _ in phases]
    places: dict[int, list[int]] = {}  # of each kind, in the alphabet
    for i, byte in enumerate(alphabet):
        places.setdefault(_KINDS[byte], []).append(i)
    for prefix, phase in phases.items():
        for i in places.get(prefix[-1], ()) if prefix else ():
            tree[phases[prefix[:-1]]][i] = phase
    return tree + runs
