"""What the world does: beliefs, dynamics, sensors, spaces, and the checks on their input."""
