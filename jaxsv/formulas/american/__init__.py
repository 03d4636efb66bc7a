"""American options under Black-Scholes, from the integral equation of the exercise boundary."""
