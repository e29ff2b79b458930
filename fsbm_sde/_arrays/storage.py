def storable(cls): return cls
