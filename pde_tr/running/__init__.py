"""The public calls, and what a run does around its plan: saving, resuming and timing."""
