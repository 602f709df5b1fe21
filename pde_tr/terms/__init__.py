"""The terms of an objective, and the constraints and outputs, which are terms that are not summed."""
