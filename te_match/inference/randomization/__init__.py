"""Tests that rearrange outcomes within components."""
