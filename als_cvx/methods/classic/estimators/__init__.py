"""The regressions that the paper's learning step can use."""
