"""The experiments of Sharma's BICHEA paper (doi:10.1142/S1469026820500200).

Selection by a known optimum lives here alone. The package imports nothing from this folder.
"""
