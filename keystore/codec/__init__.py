"""Order-preserving key codecs and one-pass coders, usable without a store."""

import typing as _typing

from keystore._support.lazy import on_demand as _on_demand
from keystore.codec._keys.key_codec import KeyCodec

if _typing.TYPE_CHECKING:
    from keystore.codec._coders.coder import Coder, coder
    from keystore.codec._coders.static import krause_code, mehlhorn_code, shannon_code
    from keystore.codec._coders.streams import Decoder, Encoder
else:
    __getattr__, __dir__ = _on_demand(
        globals(),
        {
            "keystore.codec._coders.coder": ("Coder", "coder"),
            "keystore.codec._coders.static": ("krause_code", "mehlhorn_code", "shannon_code"),
            "keystore.codec._coders.streams": ("Decoder", "Encoder"),
        },
    )

__all__ = [
    "Coder",
    "Decoder",
    "Encoder",
    "KeyCodec",
    "coder",
    "krause_code",
    "mehlhorn_code",
    "shannon_code",
]
