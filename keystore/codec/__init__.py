"""Order-preserving key codecs and one-pass coders, usable without a store."""

from keystore.codec._coders.coder import Coder, coder
from keystore.codec._coders.static import krause_code, mehlhorn_code, shannon_code
from keystore.codec._coders.streams import Decoder, Encoder
from keystore.codec._keys.key_codec import KeyCodec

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
