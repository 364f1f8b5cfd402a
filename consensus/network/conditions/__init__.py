"""The policies of a network: who is up, what is lost or late, how it is encoded, and when a node steps."""
