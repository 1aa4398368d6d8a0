"""After BOBP (Kieffer, Danoy, Bouvry and Nagih, 2017): one of BICHEA's comparators."""
