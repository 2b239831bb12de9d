"""Pricing from logs with real prices and contexts, beside what an analyst would fit."""
