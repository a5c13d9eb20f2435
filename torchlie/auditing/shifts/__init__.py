"""Audits of shifts, which have a measurement and a judge of their own."""
