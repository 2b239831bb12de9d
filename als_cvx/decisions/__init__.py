"""What a decision costs under a belief, and the best one. `Auto` and the report share it."""
