"""The safety controller of chargebyte's Charge SOM, as a control pilot."""
