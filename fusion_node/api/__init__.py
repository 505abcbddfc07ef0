"""The node from Python, with no sockets. `fusion_node` itself exports what is public."""
