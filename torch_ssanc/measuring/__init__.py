"""From recordings to responses and scenes, and what can be wrong with them."""
