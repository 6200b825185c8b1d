"""The moves of a DAG's sweep."""
