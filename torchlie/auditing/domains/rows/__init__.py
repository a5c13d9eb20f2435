"""Point sets and graphs, whose activations are read as rows and channels."""
