"""The paper's figures and table. docs/experiments.md has the commands and the results."""
