"""Models: each states how its volatility moves, and what that gives the spot."""
