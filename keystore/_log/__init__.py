"""Writes that wait to be folded into pages: their log in the store, and its index in memory."""
