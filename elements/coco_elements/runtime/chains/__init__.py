"""How a core runs a chain: its pipeline of stages, and handovers from one route to the next."""
