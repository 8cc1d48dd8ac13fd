"""What the tests and the benchmarks both run on: real cores, frames, manifests and a cluster."""
