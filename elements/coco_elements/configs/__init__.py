"""The base classes and field types that element configs are built from."""
