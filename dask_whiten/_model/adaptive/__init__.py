"""The adaptive kernel: its estimation, and the practice gaps that tune a model's predictions."""
