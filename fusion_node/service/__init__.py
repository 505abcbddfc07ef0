"""All that touches the outside: sockets, the loop, health, metrics and the live page."""
