"""The Kubernetes backend. Only this package imports kopf and the Kubernetes client."""
