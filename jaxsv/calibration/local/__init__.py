"""Fits that reprice a whole surface: the local vol, and the leverage over another model."""
