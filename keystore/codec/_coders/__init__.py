"""The paper's five one-pass coders, their streams, and the static codes."""
