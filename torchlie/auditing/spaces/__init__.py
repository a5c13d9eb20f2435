"""How a transformation acts on a model's arguments, and on the positions of its layers."""
