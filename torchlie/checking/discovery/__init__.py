"""Finding the symmetry of a function, where the user has named none."""
