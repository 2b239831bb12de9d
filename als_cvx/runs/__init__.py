"""The ask-and-tell loop, and saving it."""
