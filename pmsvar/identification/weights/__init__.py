"""The importance weights of narrative and zero restrictions."""
