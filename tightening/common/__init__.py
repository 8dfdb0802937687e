"""Tools that all three packages use: checked arrays, rationals, size limits, files, progress and workers."""
