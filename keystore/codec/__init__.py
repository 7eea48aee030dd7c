"""Order-preserving key codecs and one-pass coders, usable without a store."""

from keystore.codec._coder import Coder, coder
from keystore.codec._incremental import Decoder, Encoder
from keystore.codec._key_codec import KeyCodec
from keystore.codec._static import krause_code, mehlhorn_code, shannon_code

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
