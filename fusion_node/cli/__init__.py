"""The `fusion-node` command. Each subcommand loads what it needs only when it runs."""
