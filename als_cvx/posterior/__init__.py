"""One Bayesian model of how a source's outcomes respond to the decision. It works on arrays."""
