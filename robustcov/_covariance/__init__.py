"""The covariance estimators, one module a family."""
