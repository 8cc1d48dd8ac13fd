"""Measures what applications feel: throughput and delay through a firewall, a NAT and a logger."""
