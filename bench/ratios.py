"""How far the key codecs compress keys that they were not trained on."""

import statistics
from typing import Any

from bench import sets
from bench.timing import check, seconds
from keystore.codec import KeyCodec

KINDS = ("context", "alphabetic")

# Measured separately by the same method, on the public sets of these names and numbers of keys:
# HOPE at commit aa9a71f8 (the best of its five schemes), and FSST at commit 4433be9.
QUOTED = {
    ("location", 67_751): {"HOPE": 2.496, "FSST": 2.500},
    ("long_urls", 4_908): {"HOPE": 1.554, "FSST": 1.589},
    ("urls", 29_989): {"HOPE": 1.994, "FSST": 1.999},
    ("uuid", 100_000): {"HOPE": 2.447, "FSST": 2.328},
    ("wiki", 99_982): {"HOPE": 1.654, "FSST": 1.592},
    ("wikipedia", 22_000): {"HOPE": 2.104, "FSST": 1.815},
    ("words", 234_369): {"HOPE": 1.753, "FSST": 1.910},
}


def measure(keys: list[bytes], kind: str, repeats: int) -> dict[str, float]:
    """Train on the first fifth of the shuffled keys, and encode each of the rest alone."""
    codec = KeyCodec.train(keys[: len(keys) // 5], kind)
    rest = keys[len(keys) // 5 :]
    codes = codec.encode_many(rest)
    check(kind, "decoding", codec.decode_many(codes), rest)
    raw, encoded = sum(map(len, rest)), sum(map(len, codes))
    encoding = statistics.median(seconds(codec.encode_many, rest) for _ in range(repeats))
    decoding = statistics.median(seconds(codec.decode_many, codes) for _ in range(repeats))
    return {
        "ratio": raw / encoded,
        "raw_bytes": raw / len(rest),
        "encoded_bytes": encoded / len(rest),
        "model_bytes": len(codec.to_bytes()),
        "encode_ns": encoding / raw * 1e9,
        "decode_ns": decoding / raw * 1e9,
    }


def of_set(name: str, keys: list[bytes], repeats: int) -> dict[str, Any]:
    measured = {kind: measure(keys, kind, repeats) for kind in KINDS}
    return measured | {"quoted": QUOTED.get((name, len(keys)), {})}


def of_fixed_forms(size: int) -> dict[str, dict[str, float]]:
    return {
        name: measure(keys, "context", 1) | {"entropy_bits": bits}
        for name, (keys, bits) in sets.fixed_forms(size).items()
    }
