"""Fault injection, one fault at a time or by the thousand."""
