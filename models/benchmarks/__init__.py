"""Draws, time and memory, measured beside peers."""
