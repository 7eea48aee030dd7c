"""The two key codecs, and the training of their snapshots."""
