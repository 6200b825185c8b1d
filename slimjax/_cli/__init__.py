"""The `slimjax` command."""
