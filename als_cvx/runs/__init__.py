"""The ask-and-tell loop, its one state, and who makes the draws. Start with run.py."""
