"""Filters and programs run sample by sample, step for step as the exported C code runs them."""
