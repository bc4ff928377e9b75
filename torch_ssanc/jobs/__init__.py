"""The whole jobs, `fit` and `study`, with their results and folders."""
