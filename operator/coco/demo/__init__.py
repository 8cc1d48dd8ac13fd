"""The paper's push-aside experiment (section V-B), on real packets on this machine."""
