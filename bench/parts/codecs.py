"""How far the key codecs compress keys that they were not trained on."""

from bench import generated, sets
from bench.engines import Keystore
from bench.timing import check, seconds
from bench.trial import Trial
from keystore.codec import KeyCodec

FORM_KEYS = 100_000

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


def _encode(keys: list[bytes], kind: str) -> tuple[KeyCodec, list[bytes], list[bytes]]:
    """Train on the first fifth of the shuffled keys. Returns the rest too, and their codes."""
    keys = sets.shuffled(keys)
    codec, rest = KeyCodec.train(keys[: len(keys) // 5], kind), keys[len(keys) // 5 :]
    codes = codec.encode_many(rest)
    check(kind, "decoding", codec.decode_many(codes), rest)
    return codec, rest, codes


def codecs(trial: Trial) -> None:
    """The key ratio and the codec's speed."""
    keys = trial.data.all_keys
    for peer, ratio in QUOTED.get((trial.name, len(keys)), {}).items():
        trial.add(f"{peer}, quoted", Keystore.name, ratio)
    for kind in ("alphabetic", "context"):
        codec, rest, codes = _encode(keys, kind)
        raw = sum(map(len, rest))
        trial.add(f"`{kind}`", Keystore.name, raw / sum(map(len, codes)))
    trial.add("Model, KB", Keystore.name, len(codec.to_bytes()) / 1000)
    for _ in range(trial.settings.repeats):
        trial.add("Encode, ns a byte", Keystore.name, seconds(codec.encode_many, rest) / raw * 1e9)
        trial.add("Decode, ns a byte", Keystore.name, seconds(codec.decode_many, codes) / raw * 1e9)


def forms(trial: Trial) -> None:
    """The codes of keys of fixed form, beside their entropy."""
    for name, (keys, bits) in generated.fixed_forms(min(FORM_KEYS, trial.data.size)).items():
        _, rest, codes = _encode(keys, "context")
        trial.add(name, "Raw bytes", sum(map(len, rest)) / len(rest))
        trial.add(name, "Entropy, bits", bits)
        trial.add(name, "Encoded bytes", sum(map(len, codes)) / len(rest))
