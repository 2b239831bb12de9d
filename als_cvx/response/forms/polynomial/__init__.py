"""A polynomial under a link."""
