"""The one solve loop, its methods, and its inner solver. It knows no transport."""
