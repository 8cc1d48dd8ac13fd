"""The Kubernetes backend. Only this package knows kopf and the kubernetes client."""
