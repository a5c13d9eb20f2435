"""Making any model exact, by running it on transformed copies of its inputs."""
