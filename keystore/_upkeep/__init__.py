"""Jobs over a whole store: compacting, backing up and verifying."""
