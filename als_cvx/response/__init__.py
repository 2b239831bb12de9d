"""One Bayesian model of how a source's outcomes respond to the decision. It works on arrays.

Start with `Posterior` in response.py. It groups the draws (sites.py), and then fits the mean and
the spread (spread.py) in turn. For the mean it compares several forms (forms.py), each a link
(links.py) and a basis (basis.py). Every fit (fit.py) comes from one regression (regression.py),
which learns its own prior (prior.py) and noise (noise.py). A basis evaluates its terms (terms.py)
as design matrices (matrices.py).

Groups of draws, such as shops, each deviate from a common curve (groups.py). In a log, the
pull of outlying draws is limited (robust.py).

Declared zeros give each outcome its own coordinates (support.py). Declared signs correct the fit
(monotone.py) wherever a slope is lowest (slope_search.py).

The result is a response function (surface.py) and a sample of the noise (residuals.py).
checks.py, contradictions.py, counts.py and thinning.py work on a finished posterior.
"""
