"""One file for each method: which model to believe, and when to improve it."""
