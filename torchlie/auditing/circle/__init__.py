"""What a layer does as its input turns through a full circle."""
