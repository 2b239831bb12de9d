"""Local model in, step out: the cached cvxpy Problem and its parts."""
