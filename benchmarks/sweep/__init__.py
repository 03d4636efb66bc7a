"""A seeded sweep of cases with independent true prices and greeks, to test error bars against."""
