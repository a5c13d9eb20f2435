"""Running anybody's module. Nothing here knows of symmetry."""
