"""The way from a call of `design` to a method. Start at design.py."""
