"""From a control to the objective, its derivative and Hessian actions: steady, in time or taped."""
