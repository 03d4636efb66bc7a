"""The folds that derivatives are taken of, where the spot pays cash dividends.

They are given the moves of a spot that pays none, and make it fall themselves.
"""
