"""The method of Shen and Liu's paper, and nothing else. Start with algorithm.py.

Section  Subject                                  Where
1        the model of the outcome (2)             location_scale.py
3.2.1    where to draw the sets S and W           design.py
3.2      the residuals (6, 7)                     location_scale.py, `LocationScale.noise`
3.2.3    the surrogate's scenarios (9)            location_scale.py, `LocationScale.local_model`
3.3      local linear regression (11)             estimators/local_fit.py
3.3      the bandwidth's rate (proposition 5)     estimators/local_polynomial.py
4.1      Algorithm 1                              algorithm.py, `Classic.search`
4.2      the output rule (14, 15)                 output.py
4.3      the schedules of α, m and n              schedules.py
5        the kernel                               estimators/local_polynomial.py
B.1      other estimators of the mean             estimators/neighbors.py, estimators/learned.py
B.2      the estimator of the spread              spread.py

The surrogate (8, 9) is minimised in `als_cvx.subproblem`, which `Auto` uses too.
"""
