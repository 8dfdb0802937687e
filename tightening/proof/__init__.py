"""Certificates and their exact check. This is the trusted part: it imports nothing that builds programs."""
