"""Points, boxes, the language of θ, and its enclosures. Internal."""
