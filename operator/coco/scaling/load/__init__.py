"""Works out from the cores' counters how much traffic chains get, and what it costs."""
