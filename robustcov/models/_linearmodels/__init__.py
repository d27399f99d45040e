"""linearmodels: its panel estimators, and those with instruments or absorbed effects."""
