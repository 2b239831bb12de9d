"""Peers for budgets of tens or hundreds of draws. Each fits a model over the whole box."""
