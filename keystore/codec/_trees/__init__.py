"""The trees that hold the coders' counts."""
