"""What a solve reports."""
