"""The models, their options and their presets."""
