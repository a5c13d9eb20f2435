"""What a remedy does to trained weights. Every remedy ends in one of these sentences."""

KEEPS = "The model stays as it is."
REFITS = "Trained weights still load, but give other results, so fine-tune them."
RETRAINS = "Trained weights do not survive that."
