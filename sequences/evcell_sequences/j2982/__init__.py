"""SAE J2982 OCT2022: the range of electric motorcycles."""
