"""What a user should know about an image: its warnings, the settings that had no effect, and a poor fit."""
