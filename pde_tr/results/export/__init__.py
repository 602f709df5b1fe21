"""The part that a run has found, as a file for CAD, printing or another solver."""
