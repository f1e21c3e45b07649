"""Steps that any standard can use. Each gives a list of states and keeps what it measured."""
