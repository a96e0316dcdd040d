"""Mutual TLS: kits, and what their certificates say."""
