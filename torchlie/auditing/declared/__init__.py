"""Types that say how a tensor's channels follow a transformation."""
