"""The upkeep that rides on writes: sweeping the log, training new models, and moving entries."""
