"""From a problem to its filters."""
