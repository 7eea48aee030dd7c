"""Work on a whole store, which a user asks for: compact, back up, verify and salvage."""
