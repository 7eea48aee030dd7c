"""The formats that `load` and `analyze` read and `dump` writes.

`detection` opens a source. A file passes through `unpacking`, `decoding` and `text` to the module
of its format. Commands import these modules only when they run, so that the others start sooner.
"""
