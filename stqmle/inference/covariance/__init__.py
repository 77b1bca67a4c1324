"""One module for each way to a covariance of the parameters."""
