"""Plain frozen data and small helpers, which every other layer may use."""
