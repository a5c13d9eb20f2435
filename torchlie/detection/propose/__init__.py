"""The ways to find candidate orbits, one file for each."""
