"""Times, which the library measures in years."""

DAYS_A_YEAR = 365.0
