"""The closed-loop cost under a margin and limits, and the Gauss-Newton descent on it."""
