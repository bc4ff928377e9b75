"""Designing anew on the device: for its wearer, and for the scene that it hears."""
