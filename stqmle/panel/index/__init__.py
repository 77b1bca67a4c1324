"""Which period and which unit each row belongs to."""
