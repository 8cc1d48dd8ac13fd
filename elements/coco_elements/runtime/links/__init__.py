"""The TCP connections that carry packets and handover messages between cores."""
