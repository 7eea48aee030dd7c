"""The commands, by topic, and the flags that they share."""
