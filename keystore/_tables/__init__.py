"""One table: its record, its lookups and scans, and the changes to it."""
