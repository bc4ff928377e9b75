"""What a design promises. Each constraint is one module, with its exact check, its message and its penalty."""
