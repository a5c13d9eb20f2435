"""The transformations that an audit tests: one file for each kind."""
