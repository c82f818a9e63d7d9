"""Each microgrid's intervals, its fleet of agents, and the sending of a roll-out."""
