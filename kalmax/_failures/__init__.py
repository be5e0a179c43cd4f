"""Why a run can fail, and how the failure reaches the caller."""
