"""A table's large values, which its entries refer to."""
