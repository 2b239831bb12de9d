"""A run's findings in, a Result out: its intervals, notes and plots. Start with assessment.py."""
