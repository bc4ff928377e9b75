"""Descent on the closed-loop cost under the constraints: Gauss-Newton steps, L-BFGS and Adam."""
