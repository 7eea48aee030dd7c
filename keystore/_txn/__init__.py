"""The inside of a transaction: its tables, sorting its large writes, and its commit."""
