"""Measured logs: a problem file fitted to them, and their replay through a tube."""
