"""Checks on what callers hand in, and file access, which every other part shares."""
