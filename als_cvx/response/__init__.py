"""Draws in, belief about the response out. It works on arrays.

`outcome = mean(point) + spread(point) * noise`. Start with `Belief` in belief.py, which holds a
`Posterior` (posterior.py) for each source. fitting.py fits its mean and its spread in turn. The
mean takes one of the `forms`, and draws scatter about it by one of the `likelihoods`.
"""
