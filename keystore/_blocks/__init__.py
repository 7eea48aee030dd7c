"""Blocks: runs of front-coded entries in LMDB records. Packing, searching and merging them."""
