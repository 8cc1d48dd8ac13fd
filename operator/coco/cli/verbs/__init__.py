"""One module for each verb, with its `add_arguments` and `execute`."""
