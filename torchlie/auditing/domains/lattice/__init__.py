"""Maps under shifts that do not wrap round, which a stride turns into fractions of a cell."""
