"""What every layer uses: statuses, checks on input, markers and spaces."""
