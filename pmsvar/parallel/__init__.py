"""Running samplers: executors, seeds, checkpoints, progress bars and interrupts."""
