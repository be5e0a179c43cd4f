"""kalmax beside its peers."""

import kalmax

kalmax.configure()  # Before any workload makes an array.
