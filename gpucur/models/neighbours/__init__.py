"""The model with neighbours: its search, its small conditional solves, and its preconditioner."""
