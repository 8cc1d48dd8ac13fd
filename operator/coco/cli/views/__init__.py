"""Shows results as tables, graphs, plots and progress lines."""
