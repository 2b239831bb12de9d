"""Where to draw, how far to step and what to return. Nothing here imports cvxpy."""
