"""`radar-sim`: traffic for a node, and experiments on its solver."""
