"""Reading the deflated sections of snapshots, of keys and of values alike."""

import zlib

from keystore._errors import CorruptionError

_MAX_INFLATED = 1 << 22  # more than the largest snapshot needs


def inflate(data: bytes, what: str) -> bytes:
    """Inflate a raw stream that fills `data` exactly. `what` names the snapshot in an error."""
    stream = zlib.decompressobj(-15)
    try:
        inflated = stream.decompress(data, _MAX_INFLATED)
    except zlib.error as error:
        raise CorruptionError(f"{what}: {error}") from None
    if not stream.eof or stream.unused_data:
        raise CorruptionError(f"{what}: a section has the wrong length")
    return inflated
