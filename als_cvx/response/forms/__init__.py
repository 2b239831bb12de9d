"""The forms that a response may take."""
