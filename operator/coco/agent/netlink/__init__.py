"""What the agent sets up in the kernel. It acts on the calling thread's network namespace."""
