"""An orbit under an affine map: its nearest points, and fitting it to a cloud."""
