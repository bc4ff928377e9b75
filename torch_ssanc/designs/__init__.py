"""The cost, and the filters that minimise it."""
