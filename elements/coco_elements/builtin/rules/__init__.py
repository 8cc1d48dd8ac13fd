"""The packet filter rules that the classifier and the firewall have in common."""
