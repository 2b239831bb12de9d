"""What a run has been told, and that as a file."""
