"""What people pass in, turned into arrays and checked."""
