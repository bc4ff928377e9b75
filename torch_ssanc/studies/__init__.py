"""The study: designs compared over a sweep of mu."""
