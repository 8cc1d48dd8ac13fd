"""The connections and rings that carry packets and handover messages between cores."""
