"""The paper's three problems, as examples. They are not installed with als_cvx."""
