"""A spreadsheet or a frame in, named columns out. It knows nothing of optimisation."""
