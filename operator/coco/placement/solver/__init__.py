"""The search for the best placement: graph partitioning, bin packing, local search and HiGHS."""
