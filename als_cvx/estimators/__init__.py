"""Draws in, local model out. Nothing here imports cvxpy."""
