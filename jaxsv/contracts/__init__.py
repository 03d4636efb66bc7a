"""Contracts: each states its payoff as a fold over the steps of a path."""
