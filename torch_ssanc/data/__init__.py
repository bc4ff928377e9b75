"""From the sections of a configuration to arrays."""
