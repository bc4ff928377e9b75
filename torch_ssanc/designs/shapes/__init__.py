"""Learning how ears differ: the shapes of an `AdaptiveFilter`."""
