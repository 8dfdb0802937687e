"""The result of a design, and its file."""
