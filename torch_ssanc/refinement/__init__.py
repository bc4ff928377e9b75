"""Running the library's descents with checkpoints, progress and Lightning's devices."""
