"""The filter as a device runs it: sample by sample, and adapting to the wearer and the scene."""
