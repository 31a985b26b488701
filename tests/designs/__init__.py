"""Simulated designs that the tests share with the studies of docs/replication."""
