"""The scaler's model of a namespace, on which it tries a move before making it."""
