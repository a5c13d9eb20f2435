"""Detection with known labels: least squares on the group's harmonics, and tests of each."""
