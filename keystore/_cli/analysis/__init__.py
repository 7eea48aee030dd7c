"""What `analyze` does with a table: sample it, measure the sample, and plot the figures."""
