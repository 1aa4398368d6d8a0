"""After BLEAQ (Sinha, Malo and Deb, 2013 and 2014): one of BICHEA's comparators."""
