"""Frequency bands, weightings, and the power at the ear as a quadratic form."""
