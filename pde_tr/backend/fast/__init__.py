"""The back end that calls compiled kernels directly, through Firedrake's and PyOP2's private names."""
