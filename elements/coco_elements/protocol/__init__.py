"""What the operator and a core exchange, and the rules on which both must agree."""
