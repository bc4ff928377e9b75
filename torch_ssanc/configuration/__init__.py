"""The configuration's keys, and how text becomes their values."""
