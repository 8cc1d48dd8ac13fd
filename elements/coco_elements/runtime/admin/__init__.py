"""How a core is managed: its control endpoint, its metrics and its flow records."""
