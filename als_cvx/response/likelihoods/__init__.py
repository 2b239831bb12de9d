"""How draws scatter about their mean."""
