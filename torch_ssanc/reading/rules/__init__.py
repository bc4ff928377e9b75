"""The rules that work out what stored numbers are: which axis is time, the rate, the units and the directions."""
