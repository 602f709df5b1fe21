"""The parts from which methods are built: revisers, guards, accuracies, and the steps for designs."""
