"""The upkeep that writes pay for: sweeping the log, training new models, and moving entries."""
