"""Bayesian regression on Chebyshev polynomials, for the polynomial forms and for the spread.

Start with `regress` in laplace.py. It takes a basis (basis.py, terms.py, matrices.py) and a link
(links.py), learns its prior (prior.py), and gives a posterior (coefficients.py). Groups of draws
deviate from a common curve (groups.py). Declared zeros give each outcome its own coordinates
(support.py), and declared signs correct the result (monotone.py, slope_search.py).
"""
