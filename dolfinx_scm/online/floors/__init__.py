"""Lower bounds on ‖A(θ)w‖_X′ / ‖w‖_X, one kind a file."""
