"""The five one-pass coders of Gagie's "Dynamic Shannon Coding", by name."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, final

from keystore._errors import InvalidError
from keystore.codec._coders.alphabetic import AlphabeticModel
from keystore.codec._coders.costs import checked_costs, letters
from keystore.codec._coders.model import Model
from keystore.codec._coders.shannon import DynamicModel, RestrictedModel, SimpleModel
from keystore.codec._coders.streams import BytesLike, Decoder, Encoder
from keystore.codec._coders.unequal_cost import KrauseModel
from keystore.codec._codewords import BitWriter


class _Kind(NamedTuple):
    model: Callable[..., Model]  # takes the starting counts, then the options
    defaults: dict[str, Any]  # stored specs leave these out, so they can never change


def _krause_model(counts: Sequence[int], costs: tuple[float, float]) -> Model:
    return KrauseModel(counts, *letters(costs))


def _checked_ell(ell: object) -> int:
    if isinstance(ell, bool) or not isinstance(ell, int):
        raise TypeError(f"ell must be an int, not {type(ell).__name__}")
    if ell < 1:
        raise InvalidError(f"ell must be 1 or more, not {ell}")
    return int(ell)


def _checked_distinct(distinct: object) -> bool:
    if not isinstance(distinct, bool):
        raise TypeError(f"distinct must be a bool, not {type(distinct).__name__}")
    return distinct


_KINDS = {
    "simple": _Kind(SimpleModel, {}),
    "dynamic": _Kind(DynamicModel, {}),
    "length-restricted": _Kind(RestrictedModel, {"ell": 4, "distinct": False}),
    "alphabetic": _Kind(AlphabeticModel, {}),
    "unequal-cost": _Kind(_krause_model, {"costs": (1, 1)}),
}
_CHECKS: dict[str, Callable[[object], object]] = {
    "ell": _checked_ell,
    "distinct": _checked_distinct,
    "costs": checked_costs,
}
NAMES = tuple(_KINDS)


@final
class Coder:
    """A one-pass coder with its options. Get one from `coder`.

    It holds no stream, so it can be shared between threads, compared, hashed and pickled.
    """

    __module__ = "keystore.codec"
    __slots__ = ("_empty", "_name", "_options")

    def __init__(self, name: str, **options: Any) -> None:
        if not isinstance(name, str):
            raise TypeError(f"a coder's name must be a str, not {type(name).__name__}")
        if name not in _KINDS:
            raise InvalidError(f"unknown coder {name!r}; choose from {', '.join(NAMES)}")
        self._name = name
        self._options = dict(_KINDS[name].defaults)
        for option, value in options.items():
            if option not in self._options:
                takes = " and ".join(self._options) or "none"
                raise TypeError(f"the {name} coder has no option {option!r}; it takes {takes}")
            self._options[option] = _CHECKS[option](value)
        self._empty = primed_model(self, [0] * 256)

    @property
    def name(self) -> str:
        return self._name

    @property
    def options(self) -> dict[str, Any]:
        """Every option, in JSON's types. `coder(name, **options)` gives an equal coder."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in self._options.items()}

    def encode(self, data: BytesLike) -> bytes:
        """Encode a whole byte string, in time linear in its length."""
        encoder = self.encoder()
        return encoder.feed(data) + encoder.finish()

    def decode(self, data: BytesLike) -> bytes:
        """Decode a whole stream, to at most 8 bytes for each of its own.

        Raises `CorruptionError` where damage shows. A stream has no checksum, so not all does.
        """
        decoder = self.decoder()
        decoded = decoder.feed(data)
        decoder.finish()
        return decoded

    def encoder(self) -> Encoder:
        """Start a stream. However the data is cut up, the pieces join to `encode(data)`."""
        return Encoder(self._empty.copy(), self._options.get("costs", (1, 1)))

    def decoder(self) -> Decoder:
        """Start decoding a stream that arrives in pieces."""
        return Decoder(self._empty.copy())

    def codewords(self, data: Iterable[int]) -> Iterator[str]:
        """Yield each byte's bits, before reading the next byte.

        >>> list(coder("dynamic").codewords(b"aab"))
        ['01100001', '1', '101100010']
        """
        model, writer = self._empty.copy(), BitWriter()
        for byte in data:
            model.write(bytes([byte]), writer)
            yield writer.take_text()

    def cost(self, data: BytesLike) -> float:
        """What the codewords for `data` cost. A bit costs 1, unless the coder has `costs`."""
        encoder = self.encoder()
        encoder.feed(data)
        return encoder.cost

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Coder):
            return NotImplemented
        return (self._name, self._options) == (other._name, other._options)

    def __hash__(self) -> int:
        return hash((self._name, *self._options.values()))

    def __repr__(self) -> str:
        options = "".join(f", {option}={value!r}" for option, value in self._options.items())
        return f"coder({self._name!r}{options})"

    def __reduce__(self) -> tuple[Callable[..., "Coder"], tuple[str]]:
        return partial(Coder, **self._options), (self._name,)


def coder(name: str, **options: Any) -> Coder:
    """Return a one-pass coder.

    - "simple": Shannon's code, rebuilt after each byte. Slow.
    - "dynamic": nearly the same code, updated in place. The one to start with.
    - "length-restricted": no codeword over 8 + `ell` bits (default 4). With `distinct=True`, the
      limit follows the number of distinct bytes seen.
    - "alphabetic": at each step, the codewords sort as their bytes do. Whole streams do not sort as
      their data does: `KeyCodec` is for that.
    - "unequal-cost": a 0 costs `costs[0]` and a 1 `costs[1]` (default 1 each).

    An unknown name or a value out of range is a `ValueError`; an unknown option, a `TypeError`.

    >>> dynamic = coder("dynamic")
    >>> dynamic.decode(dynamic.encode(b"abracadabra"))
    b'abracadabra'
    """
    return Coder(name, **options)


def primed_model(coder: Coder, counts: Sequence[int]) -> Model:
    """The coder's model, as if each byte had already occurred `counts[byte]` times."""
    return _KINDS[coder.name].model(counts, **coder._options)


def to_spec(coder: Coder) -> str:
    """The coder's one ASCII spelling: its name, then any options off their default as JSON."""
    defaults = _KINDS[coder.name].defaults
    changed = {k: v for k, v in coder._options.items() if v != defaults[k]}
    if not changed:
        return coder.name
    return f"{coder.name} {json.dumps(changed, sort_keys=True, separators=(',', ':'))}"


def from_spec(spec: str) -> Coder:
    """The inverse of `to_spec`. Raises `InvalidError` for any other text."""
    name, _, options = spec.partition(" ")
    try:
        return Coder(name, **json.loads(options or "{}"))
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidError(f"cannot use the coder {spec[:80]!r}: {error}") from None
