"""From users' points to a whitened sample, with its neighbourhoods."""
