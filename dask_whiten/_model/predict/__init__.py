"""What a fitted model holds, and how it predicts. Nothing here fits."""
