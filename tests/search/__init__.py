"""The fault search: seeded disturbances in every state of every sequence, judged by the model."""
