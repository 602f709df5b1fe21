"""Error estimates, derived from the forms, and the marking of what to refine."""
