"""The rank that meets a tolerance: one search, and a source of trials for each way of choosing."""
