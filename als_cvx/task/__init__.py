"""What a method is given: the draws, the feasible set, the cost and the subproblem, as arrays."""
