"""The models of the Hessian from which steps come."""
