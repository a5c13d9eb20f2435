"""What the residuals show, and what that allows us to say."""
