"""Storm's DRN files, and the models that stormpy builds."""
