"""What the world does: dynamics, sensors and gates, and the model that joins them."""
