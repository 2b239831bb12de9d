"""The method of Shen and Liu's paper, and nothing else. Start with algorithm.py."""
