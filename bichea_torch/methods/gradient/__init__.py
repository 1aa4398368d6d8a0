"""The matrix-free method for large differentiable problems."""
