"""What a transaction holds, and its commit."""
