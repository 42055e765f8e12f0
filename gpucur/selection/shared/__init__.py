"""What several selectors use."""
