"""Certificates, and the compose stack."""
