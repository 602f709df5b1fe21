"""The back end on Firedrake's public API. Its docstrings are the contract, and it is the oracle of the fast one."""
