"""The record of a study, and the one kind of result that every analysis gives."""
