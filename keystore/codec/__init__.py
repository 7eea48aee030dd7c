"""Order-preserving key codecs and one-pass coders, usable without a store."""
