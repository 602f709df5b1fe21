"""The parts from which methods are built: sources of steps, revisers, guards and accuracies. One file for each."""
