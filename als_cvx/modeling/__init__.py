"""What the user writes, and the rules it obeys."""
