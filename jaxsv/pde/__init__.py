"""The one-dimensional problem in the log spot that each path of the volatility poses."""
