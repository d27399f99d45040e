"""statsmodels. Only a result's model and parameters are read, never its covariance."""
