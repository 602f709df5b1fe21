"""An objective as a fit to data: the residuals, and their derivatives."""
