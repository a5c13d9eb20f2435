"""Mending a copy of a model, layer by layer or as a whole."""
