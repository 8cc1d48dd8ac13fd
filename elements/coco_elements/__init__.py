"""The data plane: what runs inside a core, and the two wire types it is steered by."""
